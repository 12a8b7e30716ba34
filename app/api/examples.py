"""The examples of the OpenAPI document's requests that change something.

A viewer sends an example as it is. So each changes only things called `example`, which other examples make.
"""

from typing import Any

from services.filters.base.contract import EXAMPLE_SERIES

_NAME = "example"

_STATIONS = """station,longitude,latitude,height
EXA1,-117.6,35.8,700
EXA2,-117.9,35.6,850
"""
_OBSERVATIONS = """station,time,east,north,up
EXA1,2024-01-01,0.0012,-0.0004,0.0031
EXA1,2024-01-02,0.0009,-0.0001,-0.0012
EXA1,2024-01-03,0.0014,-0.0006,0.0008
EXA2,2024-01-01,-0.0021,0.0010,0.0005
"""
# The catalogue is shared by all networks, so this is a real entry, from the USGS. Any later version of it wins.
_CATALOGUE = """time,latitude,longitude,depth,mag,magType,id,updated
2019-07-06T03:19:53.040Z,35.7695,-117.5993333,8,7.1,mw,ci38457511,2019-07-06T03:19:53.040Z
"""
_ANNOTATION = {"network": _NAME, "station": "EXA1", "start": "2024-01-02", "text": "An example", "tags": [_NAME]}
_CHAIN = {"id": _NAME, "input": "example.positions", "steps": [{"filter": "select"}], "output": "example.output"}
_SOURCE = {"id": _NAME, "type": "http", "network": _NAME, "format": "csv"}
_SINK = {"id": _NAME, "input": "example.positions", "url": "http://127.0.0.1:9000/"}
_PAUSE = {"paused": True}

# By method and path. A text is CSV, and anything else is JSON.
_BODIES: dict[str, Any] = {
    "put /processes/{processID}": {
        "title": "An example",
        "workflow": {"process": "/processes/detrend", "inputs": {"series": EXAMPLE_SERIES}},
    },
    "post /processes/{processID}/execution": {"inputs": {"series": EXAMPLE_SERIES, "max_points": 10}},
    "put /schedules/{id}": {
        "cron": "30 4 * * *",
        "process": "select",
        "inputs": {"series": EXAMPLE_SERIES, "max_points": 10},
        "paused": True,
    },
    "put /networks/{network}": {"title": "An example"},
    "post /networks/{network}/stations": _STATIONS,
    "post /networks/{network}/observations": _OBSERVATIONS,
    "post /collections/earthquakes/items": _CATALOGUE,
    "patch /collections/stations/items/{featureId}": {"name": "An example"},
    "post /collections/annotations/items": _ANNOTATION,
    "put /collections/annotations/items/{featureId}": _ANNOTATION,
    "patch /collections/annotations/items/{featureId}": {"text": "Another example"},
    "post /models": {
        "initial": [0.5, 0.5],
        "transitions": [[0.99, 0.01], [0.01, 0.99]],
        "means": [[0.0], [0.01]],
        "covariances": [[[1e-6]], [[1e-6]]],
        "channels": ["east"],
    },
    "patch /models/{modelId}": {"active": False},
    "post /networks/{network}/steps": {"station": "EXA1", "action": "force", "time": "2024-01-02"},
    "patch /networks/{network}/steps/{id}": {"note": "An example"},
    "patch /topics/{topic}": {"keep_seconds": 3600},
    "post /chains": _CHAIN,
    "put /chains/{id}": _CHAIN,
    "patch /chains/{id}": _PAUSE,
    "post /sources": _SOURCE,
    "put /sources/{id}": _SOURCE,
    "patch /sources/{id}": _PAUSE,
    "post /sinks": _SINK,
    "put /sinks/{id}": _SINK,
    "patch /sinks/{id}": _PAUSE,
}

# The parameters that are not just `example`. None is for an id that the server gives out, which the user must fill in.
_PARAMETERS: dict[str, dict[str, Any]] = {
    "post /processes/{processID}/execution": {"processID": "select"},
    "delete /jobs/{jobId}": {"jobId": None},
    "delete /networks/{network}/observations": {"station": "EXA1", "datetime": "2024-01-03"},
    "patch /collections/stations/items/{featureId}": {"featureId": "example:EXA1"},
    "delete /collections/stations/items/{featureId}": {"featureId": "example:EXA2"},
    "put /collections/annotations/items/{featureId}": {"featureId": None},
    "patch /collections/annotations/items/{featureId}": {"featureId": None},
    "delete /collections/annotations/items/{featureId}": {"featureId": None},
    "delete /collections/events/items/{featureId}": {"featureId": None},
    "post /models": {"network": _NAME, "station": "EXA1"},
    "patch /models/{modelId}": {"modelId": None},
    "delete /models/{modelId}": {"modelId": None},
    "patch /networks/{network}/steps/{id}": {"id": None},
    "delete /networks/{network}/steps/{id}": {"id": None},
    "patch /topics/{topic}": {"topic": "example.positions"},
    "delete /topics/{topic}": {"topic": "example.output"},
}


def add_examples(paths: dict[str, Any]) -> None:
    """Put the examples into the paths of an OpenAPI document."""
    for path, item in paths.items():
        for method in item.keys() & {"post", "put", "patch", "delete"}:
            operation = item[method]
            key = f"{method} {path}"
            _add_parameters(operation, item.get("parameters", []), _PARAMETERS.get(key, {}))
            if key in _BODIES:
                operation["requestBody"] = _with_example(operation["requestBody"], _BODIES[key])


def _add_parameters(operation: dict[str, Any], of_path: list[dict[str, Any]], examples: dict[str, Any]) -> None:
    """Give an operation its own copy of each parameter, since a path's methods have different examples."""
    examples = {parameter["name"]: _NAME for parameter in of_path} | examples
    parameters = []
    for parameter in [*of_path, *operation.get("parameters", [])]:
        example = examples.get(parameter["name"])
        parameters.append(parameter if example is None else parameter | {"example": example})
    operation["parameters"] = parameters


def _with_example(body: dict[str, Any], example: Any) -> dict[str, Any]:
    """Return a request body whose first media type, which a viewer offers, has the example."""
    content = dict(body["content"])
    if isinstance(example, str):
        # As a string, and not as a file, it is shown in a box where it can be edited.
        return body | {"content": content | {"text/csv": {"schema": {"type": "string"}, "example": example}}}
    for media_type in content:
        if media_type.endswith("json"):
            content[media_type] = content[media_type] | {"example": example}
    return body | {"content": content}
