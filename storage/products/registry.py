"""Telling native products from plain files, by their content."""

from __future__ import annotations

from contextlib import ExitStack
from typing import Any

from upsweep.storage.formats.hdf4 import Hdf4File, is_hdf4
from upsweep.storage.formats.sources import open_one
from upsweep.storage.location import Location
from upsweep.storage.products.ghrsst import ghrsst
from upsweep.storage.products.modis_fields import modis_field
from upsweep.storage.products.product import Product
from upsweep.storage.products.tracks import along_track


def open_product(item: Any, var: str | None, files: ExitStack) -> Product:
    """From one of `each_input` that holds arrays."""
    if isinstance(item, Location) and is_hdf4(item):
        return modis_field(Hdf4File(item, files), var)
    source = open_one(item, files)
    # What upsweep wrote may keep a product's variables, but has had its biases taken off already.
    if "upsweep_format" in source.dataset.attrs:
        return Product(source, var)
    return ghrsst(source, var) or along_track(source, var, files) or Product(source, var)
