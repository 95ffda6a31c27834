"""Models as finite-element programs export them. docs/exports.md describes each program's files.

`survey` sorts the files of a folder into jobs by their names and first lines, `numbering` reads which node
and direction each row belongs to, `binary` reads the files that hold a whole model, and `build` makes the
`StoredModel`, which is then assembled like any other.
"""

from .build import export_model
from .survey import Job, find_jobs

__all__ = ["Job", "export_model", "find_jobs"]
