"""Topics: the names of identities, such as `sv::pg::eu-1`."""

import unicodedata
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Final

from tunnelplane.wire import tunnelplane_pb2 as pb
from tunnelplane.wire.limits import MAX_SEGMENT_BYTES

# Prefix: the principal type, and the segments that follow.
_FORMS: Final = {
    "ag": ("Agent", ("WORKSPACE", "NAME", "INSTANCE")),
    "tu": ("Task", ("WORKSPACE", "NAME", "INSTANCE")),
    "ta": ("Task", ("WORKSPACE", "NAME", "ID")),
    "us": ("User", ("USER", "WINDOW")),
    "sv": ("Service", ("NAME", "INSTANCE")),
    "br": ("Bridge", ("NAME", "INSTANCE")),
    "orc": ("Orchestrator", ("NAME", "INSTANCE")),
    "wfe": ("WorkflowEngine", ("SHARD",)),
    "metrics": ("MetricsBridge", ("SHARD",)),
}
_SYSTEM_SHARD: Final = "shard0"


class TopicError(ValueError):
    """Text that is not a topic. The message says how to write one."""


@dataclass(frozen=True, slots=True)
class Topic:
    """A parsed identity or target."""

    prefix: str
    segments: tuple[str, ...]
    _text: str = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "_text", "::".join((self.prefix, *self.segments)))

    def __str__(self) -> str:
        return self._text

    @property
    def principal_type(self) -> str:
        return _FORMS[self.prefix][0]

    @property
    def workspace(self) -> str:
        """Empty for all but agents and tasks."""
        return self.segments[0] if self.prefix in ("ag", "tu", "ta") else ""

    @property
    def is_wildcard(self) -> bool:
        """Whether this is a bare `sv::NAME`, which stands for any of its instances."""
        return self.prefix == "sv" and len(self.segments) == 1


def check_segment(segment: str) -> str:
    if not segment:
        raise TopicError("a part of the name is empty")
    if len(segment.encode(errors="replace")) > MAX_SEGMENT_BYTES:
        raise TopicError(f"a part of the name is longer than {MAX_SEGMENT_BYTES} bytes")
    # A colon at either edge would join the separator, and the topic would split elsewhere.
    if "::" in segment or ":" in (segment[0], segment[-1]) or any(map(_is_forbidden, segment)):
        raise TopicError(
            f"{segment!r} may not hold '::', '*', '>', spaces or control characters,"
            " nor start or end with ':'"
        )
    return segment


def _is_forbidden(character: str) -> bool:
    return character in "*>" or character.isspace() or unicodedata.category(character)[0] == "C"


def make_topic(prefix: str, *segments: str) -> Topic:
    return Topic(prefix, tuple(map(check_segment, segments)))


@lru_cache(maxsize=4096)  # Each open asks. Only valid topics, which are short, are kept.
def parse_topic(text: str, *, wildcard: bool = False) -> Topic:
    """Parse an identity or, with `wildcard`, a target, which may be a bare `sv::NAME`."""
    prefix, *segments = text.split("::", 4)
    if prefix not in _FORMS:
        raise TopicError(
            f"{text[:200]!r} is not a topic: write sv::NAME::INSTANCE for a service,"
            " or ag::WORKSPACE::NAME::INSTANCE for an agent"
        )
    form = _FORMS[prefix][1]
    if len(segments) != len(form) and not (wildcard and prefix == "sv" and len(segments) == 1):
        raise TopicError(f"{text[:200]!r} is not a topic: write {'::'.join((prefix, *form))}")
    return make_topic(prefix, *segments)


def topic_from_init(init: pb.InitConnection, generated_id: str) -> Topic | None:
    """The identity that `init` claims, if any. A task without a name gets `generated_id`."""
    match init.WhichOneof("client_type"):
        case "agent":
            agent = init.agent
            return make_topic("ag", agent.workspace, agent.implementation, agent.specifier)
        case "task":
            task = init.task
            prefix = "tu" if task.unique_specifier else "ta"
            name = task.unique_specifier or generated_id
            return make_topic(prefix, task.workspace, task.implementation, name)
        case "user":
            return make_topic("us", init.user.user_id, init.user.window_id)
        case "service":
            return make_topic("sv", init.service.implementation, init.service.specifier)
        case "bridge":
            return make_topic("br", init.bridge.implementation, init.bridge.specifier)
        case "orchestrator":
            orchestrator = init.orchestrator
            return make_topic("orc", orchestrator.implementation, orchestrator.specifier)
        case "workflow_engine":
            return make_topic("wfe", _SYSTEM_SHARD)
        case "metrics_bridge":
            return make_topic("metrics", _SYSTEM_SHARD)
    return None


def init_for_topic(topic: Topic | None) -> pb.InitConnection:
    """An init that claims `topic`. Without one, the gateway assigns an identity."""
    match topic:
        case None:
            return pb.InitConnection()
        case Topic("ag", (workspace, name, instance)):
            agent = pb.AgentIdentity(workspace=workspace, implementation=name, specifier=instance)
            return pb.InitConnection(agent=agent)
        case Topic("tu", (workspace, name, instance)):
            task = pb.TaskIdentity(
                workspace=workspace, implementation=name, unique_specifier=instance
            )
            return pb.InitConnection(task=task)
        case Topic("us", (user, window)):
            return pb.InitConnection(user=pb.UserIdentity(user_id=user, window_id=window))
        case Topic("sv", (name, instance)):
            service = pb.ServiceIdentity(implementation=name, specifier=instance)
            return pb.InitConnection(service=service)
        case Topic("br", (name, instance)):
            bridge = pb.BridgeIdentity(implementation=name, specifier=instance)
            return pb.InitConnection(bridge=bridge)
    raise TopicError(f"cannot connect as {topic}: use an ag::, tu::, us::, sv:: or br:: identity")
