# mypy lets only this one descriptor stand in for a plain attribute.
from functools import cached_property

once = cached_property
