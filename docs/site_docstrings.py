"""For `make docs`: a Griffe extension that lists parameters as the docstrings do."""

from itertools import groupby

import griffe


def _join_parameters(member):
    """Griffe makes two entries of "B, C", each with the whole description. Make them one again."""
    for section in member.docstring.parsed if member.docstring else ():
        if section.kind is griffe.DocstringSectionKind.other_parameters:
            section.title = "Options:"  # The theme gives this section no title.
        elif section.kind is griffe.DocstringSectionKind.parameters:
            groups = [list(group) for _, group in groupby(section.value, lambda entry: entry.description)]
            # Types and defaults are left to the description and the signature.
            section.value = [
                griffe.DocstringParameter(
                    ", ".join(each.name for each in group), description=group[0].description
                )
                for group in groups
            ]


class JoinedParameters(griffe.Extension):
    def on_function_instance(self, *, func, **_):
        _join_parameters(func)

    def on_class_members(self, *, cls, **_):
        _join_parameters(cls)
