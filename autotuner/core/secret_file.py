"""A password or a token, kept in a file of its own."""

from pathlib import Path

from autotuner.core.encoding import marked_encoding

_LONGEST = (
    65535  # bytes: MQTT's limit for a password, and an end to reading a device that was named by mistake
)


def read_secret(path: Path, what: str) -> str:
    """The first line. Raises `ValueError` with a message that names the file, and nothing that is in it."""
    try:
        with path.expanduser().open("rb") as file:
            data = file.read(_LONGEST)
        text = data.decode(marked_encoding(data))
    except OSError as error:
        raise ValueError(f"{path}: cannot read the {what} file: {error.strerror}") from error
    except UnicodeDecodeError:
        raise ValueError(f"{path}: the {what} file is not UTF-8") from None
    if not (secret := text.replace("\r", "\n").partition("\n")[0]):
        raise ValueError(f"{path}: the {what} file's first line is empty")
    return secret
