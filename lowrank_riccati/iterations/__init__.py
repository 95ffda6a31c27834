"""ADI, RADI, Newton and Krylov projection, with their shifts. Each is a generator of `Step`s."""
