"""What another package needs to add a reader. It names a Reader in the entry point group `upsweep.readers`."""

from upsweep.storage.products.plugins import installed
from upsweep.storage.products.reader import InputFile, Reader

__all__ = ["InputFile", "Reader", "installed"]
