"""What a page has been given but nobody has accepted yet.

It is kept in memory only, so a sheet's other columns are never stored, and a restart forgets it.
"""

import secrets
import threading
from collections import OrderedDict
from typing import Generic, TypeVar

from fastapi import HTTPException

T = TypeVar("T")


class Kept(Generic[T]):
    def __init__(self, most: int) -> None:
        self._most, self._lock, self._items = most, threading.Lock(), OrderedDict[str, T]()

    def add(self, item: T) -> str:
        with self._lock:
            self._items[key := secrets.token_hex(8)] = item
            if len(self._items) > self._most:
                self._items.popitem(last=False)
        return key

    def get(self, key: str) -> T:
        with self._lock:
            if key not in self._items:
                raise HTTPException(
                    404, "that upload is no longer kept, and nothing of it was recorded; drop the file again"
                )
            self._items.move_to_end(key)
            return self._items[key]

    def find(self, key: str) -> T | None:
        return self._items.get(key)

    def pop(self, key: str) -> T | None:
        with self._lock:
            return self._items.pop(key, None)
