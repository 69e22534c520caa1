"""What `gge models` shows."""

import pandas as pd

from gge.modelling.loading import BUILT_IN, load_model
from gge.modelling.model import Model, option_choices, option_types, summary_of
from gge.modelling.schema import SE_SUFFIX, data_fields, measured_names, recorded_names
from gge.modelling.system import system_of
from gge.report.exhibits import TableExhibit


def all_models() -> pd.DataFrame:
    return pd.DataFrame([(name, summary_of(load_model(name))) for name in BUILT_IN], columns=["model", "about"])


def one_model(model: Model) -> list[TableExhibit]:
    system, setup = system_of(model), model.calibration
    roles = {name: "data" if declared.from_data else "assumed" for name, declared in model.parameters.items()}
    for role, names in (
        ("measured", measured_names(model)),
        ("recorded", recorded_names(model)),
        ("free", setup.free),
        ("pooled", setup.pool),
    ):
        roles |= dict.fromkeys(names, role)
    observed = {k: spec for k, spec in data_fields(model).items() if spec.required or k in model.columns}
    tables = {
        "Options": [
            {
                "name": k,
                "value": str(model.options[k]).lower(),
                "choices": " | ".join(option_choices(hint)) or "a whole number",
            }
            for k, hint in option_types(type(model)).items()
        ],
        "Parameters": [
            {
                "name": k,
                "role": roles[k],
                "value": float(p.value) if roles[k] == "assumed" else None,
                "range": str(p.allowed),
                "meaning": p.doc,
            }
            for k, p in model.parameters.items()
        ],
        "Data columns": [{"name": k, "range": str(spec.allowed), "meaning": spec.doc} for k, spec in observed.items()],
        "Outcomes": [
            {"name": k, "role": "target" * (k in setup.targets), "meaning": model.glossary.get(k, "")}
            for k in system.outcome_names
        ],
        "Factors": [{"name": k, "meaning": ", ".join(names)} for k, names in model.factors.items()],
        "Setups": [{"name": k, "meaning": named.doc} for k, named in model.setups.items()],
    }
    notes = {
        "Data columns": [f"Optional: a column for any assumed parameter, and NAME{SE_SUFFIX} for a standard error."]
    }
    found = [
        TableExhibit(k.lower().replace(" ", "_"), k, pd.DataFrame(rows), notes.get(k, ()))
        for k, rows in tables.items()
        if rows
    ]
    return [TableExhibit("about", model.name, pd.DataFrame(), [summary_of(model)]), *found]
