"""The libraries of the `opcua` extra, which not every installation has."""

import asyncio
import importlib
import logging

from autotuner.core.errors import DeviceError


async def load_extra() -> None:
    """Must precede the import of a module that uses them. In a thread, since it takes most of a second."""
    try:
        await asyncio.to_thread(importlib.import_module, "asyncua")
    except ImportError as error:
        raise DeviceError(
            "unsupported",
            f"OPC UA needs the opcua extra ({error}): install the autotuner with it, as in pip install '.[opcua]'",
        ) from error
    if not logging.getLogger("asyncua").level:
        logging.getLogger("asyncua").setLevel(logging.CRITICAL + 1)  # all that matters comes back as an error
