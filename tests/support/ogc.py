"""Validation against OGC's published schemas."""

import json

import jsonschema
import yaml
from referencing import Registry
from referencing.jsonschema import DRAFT4

# As published, these have `oneOf`s whose branches overlap, and so reject every string.
_READ_AS_ANY_OF = ("inputValueNoObject.yaml", "execute.yaml")


def validator(folder):
    resources = []
    for path in [
        *folder.glob("processes-1.0/*.yaml"),
        *folder.glob("features-1.0/*.yaml"),
        *folder.glob("geojson/*.json"),
    ]:
        text = path.read_text().replace("oneOf", "anyOf") if path.name in _READ_AS_ANY_OF else path.read_text()
        schema = json.loads(text) if path.suffix == ".json" else yaml.safe_load(text)
        resources.append((path.as_uri(), DRAFT4.create_resource(schema)))
    registry = Registry().with_resources(resources)

    def validate(document, schema):
        jsonschema.Draft4Validator({"$ref": (folder / schema).as_uri()}, registry=registry).validate(document)

    return validate
