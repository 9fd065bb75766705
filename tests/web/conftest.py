from tests.daemon.conftest import broker, operator, plc

__all__ = ["broker", "operator", "plc"]
