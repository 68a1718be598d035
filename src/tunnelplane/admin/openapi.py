"""The OpenAPI document, made from the types that the routes check and return."""

from collections.abc import Sequence
from typing import Any, Final

import msgspec

from tunnelplane.admin.endpoints import ApiEndpoint
from tunnelplane.admin.errors import Failure
from tunnelplane.admin.patterns import for_json_schema
from tunnelplane.version import VERSION

_REFUSALS: Final = {
    400: "The request is not valid",
    401: "The password is missing or wrong",
    403: "The IP filter refuses the client, or `current_password` is wrong",
    404: "There is no such thing",
    409: "It conflicts with the present state, and nothing has changed",
    413: "The body is too large",
    429: "Too many wrong passwords came from this address",
    500: "The store failed",
    503: "The registry or a gateway does not answer, or the password cannot be used",
}
_ONLY_FOR_CHANGES: Final = (404, 409, 413, 500)


def describe(endpoints: Sequence[ApiEndpoint]) -> dict[str, Any]:
    types = [Failure, *(t for e in endpoints for t in (e.reply, e.body, e.query) if t is not None)]
    found, components = msgspec.json.schema_components(
        types, ref_template="#/components/schemas/{name}"
    )
    schemas = dict(zip(types, found, strict=True))
    for component in components.values():
        # Only the schemas of requests forbid unknown fields, and no request may be empty.
        if component.get("additionalProperties") is False and not component["required"]:
            component["minProperties"] = 1
    queries = {
        query: components.pop(schemas[query]["$ref"].rpartition("/")[2])
        for query in {endpoint.query for endpoint in endpoints} - {None}
    }
    paths: dict[str, dict[str, Any]] = {}
    for endpoint in endpoints:
        operation = _operation(endpoint, schemas, queries.get(endpoint.query))
        paths.setdefault(f"/api{endpoint.path}", {})[endpoint.method.lower()] = operation
    document = {
        "openapi": "3.1.0",
        "info": {"title": "tunnelplane admin API", "version": VERSION},
        "security": [{"password": []}],
        "paths": paths,
        "components": {
            "schemas": components,
            "responses": {
                str(status): _json(schemas[Failure], description=text)
                for status, text in _REFUSALS.items()
            },
            "securitySchemes": {"password": {"type": "http", "scheme": "bearer"}},
        },
    }
    return dict(_with_portable_patterns(document))


def _operation(
    endpoint: ApiEndpoint, schemas: dict[Any, Any], query: dict[str, Any] | None
) -> dict[str, Any]:
    parameters = (
        [
            {"name": name, "in": "query", "required": name in query["required"], "schema": schema}
            for name, schema in query["properties"].items()
        ]
        if query
        else []
    )
    if "{id}" in endpoint.path:
        schema = {"type": "string", "minLength": 1}
        parameters.append({"name": "id", "in": "path", "required": True, "schema": schema})
    responses = {str(endpoint.status): _json(schemas[endpoint.reply], description="Done")}
    for status in _REFUSALS:
        if endpoint.method != "GET" or status not in _ONLY_FOR_CHANGES:
            responses[str(status)] = {"$ref": f"#/components/responses/{status}"}
    operation = {
        "operationId": endpoint.name,
        "summary": endpoint.summary,
        "parameters": parameters,
        "responses": responses,
    }
    if endpoint.body is not None:
        operation["requestBody"] = _json(schemas[endpoint.body], required=True)
    return operation


def _json(schema: object, **more: object) -> dict[str, object]:
    return {**more, "content": {"application/json": {"schema": schema}}}


def _with_portable_patterns(node: Any) -> Any:
    if isinstance(node, list):
        return [_with_portable_patterns(item) for item in node]
    if not isinstance(node, dict):
        return node
    return {
        key: for_json_schema(value) if key == "pattern" else _with_portable_patterns(value)
        for key, value in node.items()
    }
