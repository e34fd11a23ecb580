"""The references that a camera shares with its inbox. Each answer says which the inbox holds, and only those stay."""

import asyncio
from typing import Any

from ...common.references.sketch import Sketch
from ...common.references.store import ReferenceStore
from ...common.schemes.predicted import Basis
from ...common.system.runtime import to_thread_to_the_end
from .coding import Coded
from .dialogue import Answer, Dialogue


class SharedReferences:
    def __init__(self, store: ReferenceStore | None, dialogue: Dialogue) -> None:
        self._store, self._dialogue = store, dialogue

    async def basis(self, credit: int = 0) -> Basis:
        return Basis(tuple(await asyncio.to_thread(self._store.held)) if self._store else (), credit)

    async def has_kin(self, sketch: Sketch) -> bool:
        return bool(self._store and await asyncio.to_thread(self._store.has_kin, sketch))

    async def offer(self, origin: bytes, name: str, coded: Coded, **manner: Any) -> Answer:
        before = await self.basis() if coded.note.held else Basis()
        answer = await self._dialogue.offer(origin, name, coded, **manner)
        if self._store and (held := answer.held):
            gone = [each.name for each in before.references if each.name not in held.names]
            await to_thread_to_the_end(self._store.drop, gone)
            if coded.reference and coded.reference.name in held.names:
                await to_thread_to_the_end(self._store.add_newest, coded.reference, name)
        return answer
