"""YAML as people type it: 1e-3 is a number, 007 and `no` are text, and a key appears once."""

import re
from typing import Any

import yaml

_MOST_VALUES = 100_000
_TAG = "tag:yaml.org,2002:"
_PLAIN = {
    "null": r"~|null|Null|NULL|",
    "bool": r"true|True|TRUE|false|False|FALSE",
    "int": r"[-+]?(0|[1-9][0-9]*(_[0-9]{3})*)",
    "float": r"[-+]?(([0-9]+\.[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?|[0-9]+[eE][-+]?[0-9]+|\.inf)|\.nan",
    "merge": r"<<",
}


class _Loader(yaml.SafeLoader):
    yaml_implicit_resolvers = {}  # noqa: RUF012 (replaces the rules of YAML 1.1)

    def construct_number(self, node: Any) -> float:
        """1e3 is whole, so that it can be a number of steps."""
        value = self.construct_yaml_float(node)
        return int(value) if "." not in node.value and value.is_integer() and abs(value) < 2**53 else value

    def refuse_tag(self, node: Any) -> None:
        problem = f"the tag {node.tag.replace(_TAG, '!!')} is not allowed"
        raise yaml.MarkedYAMLError(problem=problem, problem_mark=node.start_mark)


class _Dumper(yaml.SafeDumper):
    """Quotes any text that `_Loader` or YAML 1.1 would take for something else."""


for _kind, _pattern in _PLAIN.items():
    _Loader.add_implicit_resolver(_TAG + _kind, re.compile(rf"({_pattern})\Z"), None)
    _Dumper.add_implicit_resolver(_TAG + _kind, re.compile(rf"({_pattern})\Z"), None)
_Loader.add_constructor(_TAG + "float", _Loader.construct_number)
for _refused in (None, *(_TAG + name for name in ("binary", "set", "omap", "pairs", "timestamp"))):
    _Loader.add_constructor(_refused, _Loader.refuse_tag)


def from_yaml(text: str, source: str) -> Any:
    """Parse `text` into plain values. Errors name `source` and the line."""
    try:
        loader = _Loader(text)
        node = loader.get_single_node()
        if node is None:
            return None
        _count_values(node, {})
        return loader.construct_document(node)
    except yaml.MarkedYAMLError as error:
        mark, start = error.problem_mark, error.context_mark
        line = f", line {mark.line + 1}" if mark else ""
        context = f" ({error.context} from line {start.line + 1})" if start and error.context else ""
        raise ValueError(f"{source}{line}: {error.problem}{context}.") from None
    except RecursionError:
        raise ValueError(f"{source} is nested too deeply, or contains itself.") from None
    except (yaml.YAMLError, ValueError, LookupError) as error:
        raise ValueError(f"{source} is not valid YAML: {error}") from None


def to_yaml(values: Any) -> str:
    """Text from which `from_yaml` gives `values` back."""
    return yaml.dump(values, Dumper=_Dumper, sort_keys=False, allow_unicode=True)


def _count_values(node: yaml.Node, counted: dict[int, int]) -> int:
    """How many values `node` holds once aliases are expanded, without expanding them."""
    if id(node) not in counted:
        children = node.value if isinstance(node, yaml.SequenceNode) else []
        if isinstance(node, yaml.MappingNode):
            _refuse_repeats([key for key, _ in node.value if isinstance(key, yaml.ScalarNode)])
            children = [child for pair in node.value for child in pair]
        own = 1 + (len(node.value) // 100 if isinstance(node, yaml.ScalarNode) else 0)
        counted[id(node)] = own + sum(_count_values(child, counted) for child in children)
    if counted[id(node)] > _MOST_VALUES:
        problem = f"this expands to more than {_MOST_VALUES:,} values"
        raise yaml.MarkedYAMLError(problem=problem, problem_mark=node.start_mark)
    return counted[id(node)]


def _refuse_repeats(keys: list[Any]) -> None:
    first: dict[str, int] = {}
    for key in keys:
        if key.value in first:
            problem = f"the key {key.value!r} is repeated; it first appears on line {first[key.value]}"
            raise yaml.MarkedYAMLError(problem=problem, problem_mark=key.start_mark)
        first[key.value] = key.start_mark.line + 1
