"""Home Assistant's core with its MQTT integration and nothing else. It runs in an environment of its own.

    python home_assistant_core.py FOLDER SETTINGS

Each line of input is the name of a button to press, or empty. Each is answered with all the entities' states.
"""

import asyncio
import json
import os
import sys
from pathlib import Path

from homeassistant import bootstrap, config_entries, core, loader
from homeassistant.setup import async_setup_component


async def main(folder, settings):
    Path(folder, "configuration.yaml").write_text("{}")
    hass = core.HomeAssistant(folder)
    hass.config.skip_pip = True
    loader.async_setup(hass)
    hass.config_entries = config_entries.ConfigEntries(hass, {})
    await bootstrap.async_load_base_functionality(hass)
    hass.config.components |= {"http", "file_upload"}  # only its dialogs need them
    assert await async_setup_component(hass, "homeassistant", {})
    entry = config_entries.ConfigEntry(
        domain="mqtt",
        title="broker",
        data=settings,
        options={},
        source="user",
        version=1,
        minor_version=2,
        unique_id=None,
        discovery_keys={},
        subentries_data=(),
    )
    await hass.config_entries.async_add(entry)
    await hass.async_start()
    while line := await asyncio.to_thread(sys.stdin.readline):
        states = {state.name: state for state in hass.states.async_all()}
        if button := line.strip():
            await hass.services.async_call(
                "button", "press", {"entity_id": states[button].entity_id}, blocking=True
            )
        print(json.dumps({name: state.state for name, state in states.items()}), flush=True)
    os._exit(0)


asyncio.run(main(sys.argv[1], json.loads(sys.argv[2])))
