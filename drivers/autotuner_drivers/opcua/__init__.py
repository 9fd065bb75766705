"""PLCs and gateways that speak OPC UA. A rig file is checked without asyncua, which is imported on connecting."""

from autotuner_drivers.opcua.driver import OpcUaDriver

__all__ = ["OpcUaDriver"]
