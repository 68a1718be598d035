"""A middleware service on grpcio, whose answers a test chooses."""

import contextlib
import functools
import sys
import types
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import grpc
from google.protobuf import descriptor_pb2, message_factory

from testbed.processes import LOOPBACK, run
from testbed.servers import scratch_directory

ALLOW, DENY = 1, 2
BINDING = {"operation": 1, "phase": 1, "max_payload_bytes": 4 * 2**20}


@functools.cache
def messages():
    with scratch_directory() as directory:
        run(
            *(sys.executable, "-m", "grpc_tools.protoc", f"-I{Path(__file__).parent}"),
            *("--include_imports", f"-o{directory / 'set'}", "openshell.proto"),
        )
        files = descriptor_pb2.FileDescriptorSet.FromString((directory / "set").read_bytes())
    classes = message_factory.GetMessages(files.file)
    return types.SimpleNamespace(
        **{name.rpartition(".")[2]: each for name, each in classes.items()}
    )


class Guard(contextlib.AbstractContextManager):
    """Each of `answers` is a message's fields, its bytes, or a function of gRPC's context."""

    def __init__(self, certificate=None, port=0):
        self.calls = []
        self.answers = {
            "Describe": {"bindings": [BINDING]},
            "ValidateConfig": {"valid": True},
            "EvaluateHttpRequest": {"decision": ALLOW},
        }
        pb = messages()
        methods = {
            "Describe": (pb.Describe, pb.Manifest),
            "ValidateConfig": (pb.Validate, pb.Validity),
            "EvaluateHttpRequest": (pb.Evaluation, pb.Result),
        }
        handlers = {
            name: grpc.unary_unary_rpc_method_handler(
                functools.partial(self._answer, name, answer), request.FromString
            )
            for name, (request, answer) in methods.items()
        }
        name = "openshell.middleware.v1.SupervisorMiddleware"
        self._server = grpc.server(
            ThreadPoolExecutor(8),
            [grpc.method_handlers_generic_handler(name, handlers)],
            options=[("grpc.max_receive_message_length", -1)],
        )
        address = f"{LOOPBACK}:{port}"
        if certificate:
            pair = certificate[1].read_bytes(), certificate[0].read_bytes()
            self.port = self._server.add_secure_port(address, grpc.ssl_server_credentials([pair]))
        else:
            self.port = self._server.add_insecure_port(address)
        self.url = f"http{'s' if certificate else ''}://{LOOPBACK}:{self.port}"
        self._server.start()

    def __exit__(self, *exc_info):
        self._server.stop(0).wait()

    def _answer(self, method, message_type, request, context):
        self.calls.append((request, dict(context.invocation_metadata()).get("authorization")))
        answer = self.answers[method]
        answer = answer(context) if callable(answer) else answer
        return answer if isinstance(answer, bytes) else message_type(**answer).SerializeToString()
