"""Systems, their Gramians, balancing and control."""
