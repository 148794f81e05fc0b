"""A JSON Schema of the scenario file for editors, put together from the models and the registries."""

from collections.abc import Mapping
from typing import Any

from pydantic import BaseModel

from filterbed.filters import FILTERS
from filterbed.network.registry import REGISTRIES, SHORTHANDS
from filterbed.scenario import sections

Schema = dict[str, Any]


def scenario_schema() -> Schema:
    definitions: dict[str, Schema] = {}

    def of(model: type[BaseModel]) -> Schema:
        schema = model.model_json_schema()
        definitions.update(schema.pop("$defs", {}))
        return schema

    def kinds(registry: Mapping[str, type[BaseModel]], kind_required: bool = True) -> list[Schema]:
        choices = []
        for kind, model in registry.items():
            schema = of(model)
            required = ["kind"] * kind_required + [key for key in schema.get("required", []) if key != "kind"]
            choices.append(
                schema | {"properties": schema["properties"] | {"kind": {"const": kind}}, "required": required}
            )
        return choices

    root = of(sections.Scenario)
    for section in (sections.Plant, sections.Sensor, sections.Node, sections.Network):
        definitions[section.__name__] = of(section)
    definitions["Fault"] = {"anyOf": kinds(sections.FAULTS)}
    open_keys: dict[str, Schema] = {}
    for topic, registry in REGISTRIES.items():
        bare = {"type": ["number", "string"]} if topic in SHORTHANDS else {"enum": list(registry)}
        open_keys[topic] = {"anyOf": [bare, *kinds(registry, kind_required=len(registry) > 1)]}
    own = {"type": "string", "pattern": ".:.", "description": "file.py:Class or module:Class"}
    built_in = kinds({name: kind.Options for name, kind in FILTERS.items()})
    open_keys["filter"] = {
        "anyOf": [
            {"enum": list(FILTERS)},
            own,
            *built_in,
            {"type": "object", "properties": {"kind": own}, "required": ["kind"]},
        ]
    }

    for schema in [root, *definitions.values(), *definitions["Fault"]["anyOf"]]:
        for key in schema.get("properties", {}).keys() & open_keys.keys():
            if key != "schedule" or schema.get("title") == "Network":
                schema["properties"][key] = {"$ref": f"#/$defs/{key}"}
    for key in ("plant", "sensor", "network"):
        root["properties"][key] = {"$ref": f"#/$defs/{key.title()}"}
    nodes = [{"type": "integer", "minimum": 1}, {"type": "array", "items": {"$ref": "#/$defs/Node"}}]
    root["properties"]["nodes"] |= {"anyOf": nodes}
    root["properties"]["faults"] |= {"items": {"$ref": "#/$defs/Fault"}}
    root["properties"]["$schema"] = {"type": "string"}
    header = {"$schema": "https://json-schema.org/draft/2020-12/schema", "description": "A filterbed scenario."}
    return root | header | {"$defs": dict(sorted((definitions | open_keys).items()))}
