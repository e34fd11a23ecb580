"""Which picture in a served folder was the last to arrive."""

import threading
from collections.abc import Callable

from .folder import PictureFolder
from .folder_index import Arrived, FolderIndex


class Newest:
    """Watching begins with the first follower. `on_change` is called from any thread. The methods block."""

    def __init__(self, picture_folder: PictureFolder, on_change: Callable[[], None]) -> None:
        self._picture_folder, self._on_change = picture_folder, on_change
        self._index: FolderIndex | None = None
        self._starting = threading.Lock()

    def find(self, name: str) -> Arrived | None:
        """The file of that name, or the last finished picture in the folder of that name."""
        picture_folder, folder = self._picture_folder, self._picture_folder.folder_path(name)
        if folder is None:
            return Arrived(0, 0.0, picture_folder.find(name))
        for arrived in self.watch().since():
            if arrived.version.name.startswith(folder) and (version := picture_folder.version(arrived.version.name)):
                if version.is_temporary:
                    continue
                if picture_folder.is_being_written(version):
                    self._on_change()  # its closing raises no event, so it must be looked at again
                elif picture_folder.is_picture(version):
                    return arrived._replace(version=version)
        return None

    def watch(self) -> FolderIndex:
        with self._starting:
            self._index = self._index or FolderIndex(self._picture_folder, self._on_change)
            return self._index

    def close(self) -> None:
        if self._index:
            self._index.close()
