"""A pseudo-terminal, for a simulated device to stand behind."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from autotuner.core.errors import DeviceError
from autotuner.core.system import ports


@contextmanager
def pseudo_terminal(link: Path | None) -> Iterator[tuple[int, str]]:
    """Gives the device's end, which never blocks, and the port for a driver to open: `link` if given."""
    with ExitStack() as stack:
        try:
            near, port = stack.enter_context(ports.pseudo_terminal())
        except NotImplementedError:
            raise DeviceError(
                "cannot_serve",
                "a simulated serial device needs a pseudo-terminal, and Windows has none: rehearse over the network, "
                "with `--as modbus-tcp`, or with `--as modbus-rtu-tcp` for RTU's frames, and leave out a serial "
                "[sensor.driver]",
            ) from None
        if link:
            stack.enter_context(_linked(link, port))
        yield near, str(link.absolute()) if link else port


@contextmanager
def _linked(link: Path, port: str) -> Iterator[None]:
    try:
        # One left by a killed process points nowhere, or at the terminal that has now become ours.
        target = link.readlink() if link.is_symlink() else None
        if target and target.parent == Path(port).parent and (target == Path(port) or not target.exists()):
            link.unlink()
        link.symlink_to(port)
    except OSError as error:
        raise DeviceError(
            "cannot_serve", f"{link}: cannot make the link to {port}: {error.strerror}"
        ) from error
    try:
        yield
    finally:
        link.unlink(missing_ok=True)
