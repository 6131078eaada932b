"""From a command line to plain config values, through Hydra."""

import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import hydra
from hydra.core.config_store import ConfigStore
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from envs.errors import InputError, suggestion
from pipeline.config.device_keys import by_index, names_a_device, names_in_references
from pipeline.config.references import limited_references
from pipeline.config.schema import Config
from pipeline.config.yaml_file import read_yaml

CONF = Path(__file__).parents[2] / "conf"  # not imported, since users have a `conf` of their own
# Names, paths and addresses stay as typed: Hydra's grammar would split or convert them.
TEXT_KEYS = re.compile(
    r"name|out|policy|run|network|draw|warm_start|feeder\.(name|network|load_profile)"
    r"|scenario\.file|tracking\.uri|cluster\.(address|storage)"
)
SEARCHED = ("++sweep.space.", "++sweep.algo_space.")
PREFIXED_KEY = re.compile(r"([+~]*(?:sweep\.space\.|sweep\.algo_space\.\w+\.)?)(.*)", re.DOTALL)
KEEPS_NAMES = re.compile(r"feeder\.\w+\.\d+\.(?!name$|bus$)\w+")
OWN_FILE = "_own"
PATH_KEYS = ("network", "load_profile", "file")  # in a user's file, relative to that file


def choices(group: str) -> list[str]:
    """Return the names of a config group's bundled files."""
    return sorted(path.stem for path in (CONF / group).glob("*.yaml"))


def compose(arguments: Sequence[str], schema: type[Config]) -> dict[str, Any]:
    """Return the values that `arguments` ask for. A leading + on a key is optional."""
    picks, overrides, texts, given, stated = {}, [], {}, [], []
    for argument in arguments:
        key, equals, value = argument.lstrip("+").partition("=")
        top = key.lstrip("~").partition(".")[0]
        if argument.startswith("-") or not (equals or argument.startswith("~")):
            raise InputError(f"{argument}: arguments have the form key=value. See --help.")
        known = [name for name, field in schema.model_fields.items() if not field.exclude]
        if top not in known:
            raise InputError(f"{key}: unknown key. {suggestion(top, known)}")
        given.append(key)
        if argument.startswith("~"):
            overrides.append(argument)
        elif key == top and choices(key):
            picks[key], in_file = _pick(key, _unquoted(value))
            stated += in_file
        elif TEXT_KEYS.fullmatch(key):
            texts[key] = None if value == "null" else _unquoted(value)
            stated.append(key)
        else:
            overrides.append(f"++{key}={value}")

    if texts.get("scenario.file"):  # in place of any scenario that the feeder would choose
        picks.setdefault("scenario", "measured")
    groups = [f"{group}='{name}'" for group, name in picks.items()]
    overrides = _with_indices(schema.primary, groups, overrides)
    values = _run_hydra(schema.primary, groups + overrides)
    for key, text in texts.items():
        group, _, leaf = key.rpartition(".")
        (values[group] if group else values)[leaf] = text
    stated += [key for each in overrides for key in _keys_set(each)]
    if values["scenario"].get("file") and "scenario.shape" not in stated:
        values["scenario"].pop("shape", None)  # a bundled feeder's, for its synthetic weather
    chosen = {group: name for group, name in picks.items() if name != OWN_FILE}
    return values | {"given": given, "stated": stated, "chosen": chosen}


def _with_indices(primary: str, groups: list[str], overrides: list[str]) -> list[str]:
    """Put each named device's index in its place, as the overrides before it leave the feeder."""
    done: list[str] = []
    feeder = None
    for override in overrides:
        typed, equals, value = override.partition("=")
        match = PREFIXED_KEY.fullmatch(typed)
        assert match is not None
        prefix, key = match.groups()
        # A search resolves names by itself, but Hydra's grammar takes few letters in a key.
        is_left = prefix.startswith(SEARCHED) and re.fullmatch(r"[\w.-]+", key, re.ASCII)
        if names_a_device(key) and not is_left:
            feeder = feeder or _run_hydra(primary, groups + done, resolve=False)["feeder"]
            key = by_index(key, feeder)
        if not KEEPS_NAMES.fullmatch(key):
            feeder = None
        done.append(f"{prefix}{key}{equals}{value}")
    return done


def _keys_set(override: str) -> list[str]:
    """Return the key of `++a=1` or `~a`, or those inside `++a={b:1,c:2}`."""
    key, _, text = override.lstrip("+~").partition("=")
    if override.startswith("~") or not text.startswith("{"):
        return [key]
    return _stated_keys(OverridesParser.create().parse_override(override).value(), key)


def _stated_keys(values: Any, key: str) -> list[str]:
    """Return the dotted keys in a mapping. A search space is one value."""
    if not isinstance(values, dict) or not values or key.endswith("space"):
        return [key]
    return [each for name, value in values.items() for each in _stated_keys(value, f"{key}.{name}")]


def _run_hydra(primary: str, overrides: list[str], resolve: bool = True) -> dict[str, Any]:
    try:
        with hydra.initialize_config_dir(str(CONF), version_base="1.3"), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # a user's file need not list _self_
            with limited_references(), names_in_references():
                config = hydra.compose(primary, overrides)
                composed = OmegaConf.to_container(config, resolve=resolve)
    except (HydraException, OmegaConfBaseException) as error:
        # Hydra will not put a range in a list's place, or the reverse, until the key is cleared.
        for place, override in enumerate(overrides):
            clear = f"{override.partition('=')[0]}=null"
            at_fault = str(error).endswith(f" {override}") and clear not in overrides
            if at_fault and override.startswith(SEARCHED):
                return _run_hydra(primary, [*overrides[:place], clear, *overrides[place:]], resolve)
        culprit = str(getattr(error, "override", "")).lstrip("+") or "The config"
        causes = [str(each).splitlines()[0] for each in (error, error.__cause__) if str(each or "")]
        reason = ": ".join(dict.fromkeys(causes)).replace("++", "")
        raise InputError(f"{culprit} cannot be read: {reason}. See --help for examples.") from None
    except (TypeError, ValueError) as error:  # OmegaConf's, for a word or a mapping on a list
        if isinstance(error, InputError) or not overrides:
            raise
        _run_hydra(primary, overrides[:-1], resolve=False)  # an earlier one may be at fault
        raise InputError(
            f"{overrides[-1].lstrip('+')} cannot be read: this is a list. Give all of it, as in "
            "key=[a,b], or one entry by its index from 0, as in key.0=a."
        ) from None
    assert isinstance(composed, dict)
    return {str(key): value for key, value in composed.items()}


def _unquoted(text: str) -> str:
    return text[1:-1] if len(text) > 1 and text[0] == text[-1] and text[0] in "'\"" else text


def _pick(group: str, choice: str) -> tuple[str, list[str]]:
    """Return Hydra's name for a bundled choice or the user's own YAML file, and the file's keys."""
    if choice in choices(group):
        return choice, []
    path = Path(choice).expanduser()
    if path.suffix.lower() not in (".yaml", ".yml"):
        raise InputError(
            f"{group}={choice}: no such {group}. Choose from {', '.join(choices(group))}, "
            "or give the path of your own YAML file."
        )
    node = read_yaml(path)
    meters = node.get("demand")
    for each in (node, *(meters.values() if isinstance(meters, dict) else ())):
        for key in PATH_KEYS if isinstance(each, dict) else ():
            beside = path.parent / Path(str(each.get(key))).expanduser()
            if isinstance(each.get(key), str) and (beside.exists() or beside.suffix):
                each[key] = str(beside)
    if group == "feeder":
        node.setdefault("name", path.stem)
    keys = _stated_keys(node, group)
    if group == "scenario":  # a bundled scenario's name would say that this is that one
        node.setdefault("name", path.name if path.stem in choices(group) else path.stem)
    try:
        ConfigStore.instance().store(OWN_FILE, DictConfig(node), group=group)
    except OmegaConfBaseException as error:
        raise InputError(f"{path}: {str(error).splitlines()[0]}. Put text in quotes.") from None
    return OWN_FILE, keys
