"""Finding a rig's nodes on a server, and learning their types. Nothing is written."""

from dataclasses import dataclass
from difflib import get_close_matches

from asyncua import ua
from asyncua.common.ua_utils import data_type_to_variant_type

from autotuner.core.errors import DeviceError
from autotuner_drivers.opcua.data_types import BY_ID, DataType
from autotuner_drivers.opcua.names import NodeId, path_of, steps
from autotuner_drivers.opcua.node import Node
from autotuner_drivers.opcua.session import Session, status_text

OBJECTS = ua.NodeId(ua.Int32(ua.ObjectIds.ObjectsFolder))
_NAMESPACES = ua.NodeId(ua.Int32(ua.ObjectIds.Server_NamespaceArray))
_FIXED_NAMESPACES = 2  # the standard's and the server's own never change their indexes
_ATTRIBUTES = (
    ua.AttributeIds.DataType,
    ua.AttributeIds.ValueRank,
    ua.AttributeIds.UserAccessLevel,
    ua.AttributeIds.Value,
)
_MOST_NAMED = 8  # children in a message


class WrongNode(DeviceError):
    """The server has no such number."""

    def __init__(self, message: str) -> None:
        super().__init__("device_refused", message)


@dataclass(frozen=True)
class Variable:
    """A number on the server. Its `id` holds for one session."""

    id: ua.NodeId
    name: NodeId
    """With its namespace's URI, so the same however the rig file names it."""
    kind: DataType
    writable: bool
    first: object
    """Its raw value when it was found."""


@dataclass(frozen=True)
class Child:
    id: ua.NodeId
    name: str
    qualified_name: str
    is_variable: bool


def raw_of(value: ua.DataValue) -> object:
    return value.Value.Value if value.Value else None


def bad_status(value: ua.DataValue) -> str | None:
    """An uncertain one too. A server may leave a good one out."""
    return (
        status_text(value.StatusCode.value) if value.StatusCode and not value.StatusCode.is_good() else None
    )


class AddressSpace:
    """One look at it, since a restart or a download can move every node."""

    def __init__(self, session: Session, timeout: float, first_seen: dict[int, str]) -> None:
        """`first_seen` keeps, from look to look, the namespace that each index of the rig file stood for."""
        self._session, self._timeout, self._first_seen = session, timeout, first_seen
        self._namespaces: list[str] = []
        self._children: dict[ua.NodeId, list[Child]] = {}

    async def find(self, node: Node) -> Variable:
        """Raises `WrongNode` or `LinkError`."""
        found = await (self._by_id(NodeId.parse(node.node)) if node.node else self._by_path(node.path or ""))
        variable = await self.variable(found)
        if misfit := node.misfit(variable.kind):
            raise WrongNode(misfit)
        return variable

    async def variable(self, node: ua.NodeId) -> Variable:
        kind, rank, access, value = await self._session.read(
            [(node, each) for each in _ATTRIBUTES], self._timeout
        )
        if status := bad_status(kind):
            raise WrongNode(
                "it is no variable"
                if status.startswith("BadAttributeId")
                else f"the server answered {status}"
            )
        raw, dimensions, level = raw_of(value), raw_of(rank), raw_of(access)
        if isinstance(raw, list) or (isinstance(dimensions, int) and dimensions >= 0):
            raise WrongNode("it is an array: name the node of one element")
        variant = await self._session.ask(self._variant_type(raw_of(kind)), self._timeout)
        if (
            variant == ua.VariantType.Variant and value.Value
        ):  # an abstract type, which leaves it to the value
            variant = value.Value.VariantType
        if variant.value not in BY_ID:
            raise WrongNode(f"it holds a {variant.name}, and not a number")
        namespaces, index = await self._known_namespaces(), node.NamespaceIndex
        name = NodeId(namespaces[index] if index < len(namespaces) else index, node.Identifier)
        writable = not isinstance(level, int) or bool(level & ua.AccessLevel.CurrentWrite.mask)
        return Variable(node, name, BY_ID[variant.value], writable, raw)

    async def children(self, parent: ua.NodeId) -> list[Child]:
        if parent not in self._children:
            browsing = self._session.client.get_node(parent).get_children_descriptions()
            references = await self._session.ask(browsing, self._timeout)
            local = [each for each in references or () if not getattr(each.NodeId, "ServerIndex", 0)]
            self._children[parent] = list({child.id: child for child in map(_child, local)}.values())
        return self._children[parent]

    async def _by_id(self, name: NodeId) -> ua.NodeId:
        namespaces, namespace = await self._known_namespaces(), name.namespace
        if isinstance(namespace, int) and namespace >= _FIXED_NAMESPACES:
            if namespace < len(namespaces):
                self._first_seen.setdefault(namespace, namespaces[namespace])
            namespace = self._first_seen.get(namespace, namespace)
        if isinstance(namespace, str) and namespace not in namespaces:
            raise WrongNode(f"the server has no namespace {namespace}, only {', '.join(namespaces[1:])}")
        return node_id(name, namespaces.index(namespace) if isinstance(namespace, str) else namespace)

    async def _by_path(self, path: str) -> ua.NodeId:
        node, names = OBJECTS, steps(path)
        for depth, name in enumerate(names):
            children, parent = await self.children(node), path_of(names[:depth]) or "Objects"
            matches = [child for child in children if name in (child.name, child.qualified_name)]
            if len(matches) > 1:
                choices = " or ".join(child.qualified_name for child in matches)
                raise WrongNode(f"{parent} has several nodes named {name}: write {choices}, or give its id")
            if not matches:
                near = get_close_matches(name, {child.name for child in children}, _MOST_NAMED, cutoff=0)
                raise WrongNode(f"{parent} has no {name}" + f", but {', '.join(near)}" * bool(near))
            node = matches[0].id
        return node

    async def _known_namespaces(self) -> list[str]:
        if not self._namespaces:
            (table,) = await self._session.read([(_NAMESPACES, ua.AttributeIds.Value)], self._timeout)
            self._namespaces = list(map(str, uris)) if isinstance(uris := raw_of(table), list) else []
        return self._namespaces

    async def _variant_type(self, kind: object) -> ua.VariantType:
        """`Variant` also where the server does not tell what the type is derived from."""
        try:
            assert isinstance(kind, ua.NodeId)
            return await data_type_to_variant_type(self._session.client.get_node(kind))
        except (ua.UaError, ValueError):
            return ua.VariantType.Variant


def node_id(name: NodeId, index: int) -> ua.NodeId:
    return ua.NodeId(name.identifier, ua.Int16(index))  # type: ignore[arg-type]


def _child(reference: ua.ReferenceDescription) -> Child:
    node, name = reference.NodeId, reference.BrowseName
    return Child(
        ua.NodeId(node.Identifier, node.NamespaceIndex),
        str(name.Name),
        f"{name.NamespaceIndex}:{name.Name}",
        reference.NodeClass == ua.NodeClass.Variable,
    )
