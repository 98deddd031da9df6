"""A small cache of costly objects."""

import collections
from collections.abc import Hashable
from typing import TypeVar

Value = TypeVar("Value")


class Recent(collections.OrderedDict[Hashable, Value]):
    """A dictionary that keeps only the four entries that were stored last."""

    def __setitem__(self, key: Hashable, value: Value) -> None:
        super().__setitem__(key, value)
        self.move_to_end(key)
        if len(self) > 4:
            self.popitem(last=False)
