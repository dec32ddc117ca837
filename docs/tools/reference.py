"""Write the generated part of the pages on the settings, the commands and the store: make reference."""

import inspect
import json
import re
from pathlib import Path

import typer

from radiowl.workflow.cli import app
from radiowl.workflow.settings.config import Config
from radiowl.workflow.settings.loading import settings
from radiowl.workflow.variables import GROUPS, LABELS

FOLDER = Path(__file__).parents[1] / "reference"
BOUNDS = {"minimum": "≥", "exclusiveMinimum": ">", "maximum": "≤", "exclusiveMaximum": "<"}


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "".join("| " + " | ".join(x.replace("|", r"\|") for x in line) + " |\n" for line in lines)


def limits(schema):
    found = [
        f"{sign} {'2⁶³' if schema[key] == 2**63 else format(schema[key], ',.10g')}"
        for key, sign in BOUNDS.items()
        if key in schema
    ]
    inner = [*schema.get("anyOf", []), *([schema["items"]] if "items" in schema else [])]
    return " and ".join(found) or next(filter(None, map(limits, inner)), "")


def settings_page():
    sections = {Config: []}
    for key, section in settings():
        sections.setdefault(section, []).append(key)
    for section, keys in sections.items():
        if section.__name__ == "AssumedRedshifts":
            continue
        name = keys[0].rpartition(".")[0]
        yield f"## [{name}]\n\n{' '.join(section.__doc__.split())}\n" if name else "## Top level\n"
        if section.__name__.startswith(("Assumed", "Priors")) or name.startswith(("optical.", "lenses.")):
            yield "Its keys are " + ", ".join(f"`{key}`" for key in section.model_fields) + ".\n"
            continue
        schemas, rows = section.model_json_schema()["properties"], []
        for key in (key.rpartition(".")[2] for key in keys):
            default, bounds = section.model_fields[key].default, limits(schemas[key])
            shown = json.dumps(round(default, 4) if isinstance(default, float) else default)
            meaning = schemas[key]["description"] + (f" *Range: {bounds}.*" if bounds else "")
            rows.append([f"`{key}`", "unset" if default is None else f"`{shown}`", meaning])
        yield table(["key", "default", "meaning"], rows)


def commands_page():
    for name, command in typer.main.get_command(app).commands.items():
        arguments, rows = [], []
        for parameter in command.params:
            value = parameter.metavar or "VALUE"
            if parameter.param_type_name == "argument":
                arguments.append(written := value)
            else:
                written = ", ".join(parameter.opts) + ("" if parameter.is_flag else f" {value}")
            default = f" The default is {parameter.default}." if parameter.default else ""
            rows.append([f"`{written}`", parameter.help + default + " It is required." * parameter.required])
        yield f"## radiowl {name}\n\n{inspect.cleandoc(command.help)}\n"
        yield f"```none\nradiowl {name} {''.join(f'{x} ' for x in arguments)}[OPTIONS]\n```\n"
        yield table(["argument", "meaning"], rows)


def store_page():
    def meaning(variable):
        unit = f", in {variable.units}" if variable.units else ""
        text = f"{variable.long_name}{unit}{'. ' + variable.comment if variable.comment else ''}"
        return re.sub(r"([<>])", r"\\\1", text)

    yield "## Coordinates\n"
    yield table(["coordinate", "meaning"], [[f"`{name}`", meaning(x)] for name, x in LABELS.items()])
    yield "## Groups\n"
    for path, group in GROUPS.items():
        yield f"### `/{path}{f'/<{group.subgroups}>' if group.subgroups else ''}`\n\n{group.meaning}\n"
        rows = [[f"`{name}`", ", ".join(x.dims.split()), meaning(x)] for name, x in group.variables.items()]
        yield table(["variable", "dimensions", "meaning"], rows)


def pages():
    """Each page's path, and the text that it should have."""
    for name, generate in {"settings": settings_page, "commands": commands_page, "store": store_page}.items():
        written = re.match(
            r".*<!-- generated .*?-->\n", (FOLDER / f"{name}.md").read_text("utf-8"), re.DOTALL
        )[0]
        yield FOLDER / f"{name}.md", "\n".join([written, *generate()])


if __name__ == "__main__":
    for path, text in pages():
        path.write_text(text, "utf-8")
