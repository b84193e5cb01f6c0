"""Generates the mutants of a source file. A mutant is the file with one small change to its code.

Each mutant has a name that does not depend on line numbers. Most mutants come from cosmic-ray's operators.
cosmic-ray has no operator for the mistakes that limits are most prone to, such as a margin that is slightly
off, a lost bound or the wrong direction, so `_slips` adds those.
"""

import ast
import copy
import re
from collections import Counter
from typing import NamedTuple

from cosmic_ray.ast import ast_nodes, get_ast
from cosmic_ray.mutating import mutate_code
from cosmic_ray.operators.provider import OperatorProvider

# The operators that are used. cosmic-ray's other operators put `is`, powers, remainders or shifts between
# numbers, or remove a decorator.
_OPERATORS = re.compile(
    r"ReplaceBinaryOperator(_(Add|Sub|Mul|Div)){2}|ReplaceBinaryOperator(_Bit(And|Or)){2}"
    r"|ReplaceComparisonOperator(_(Eq|NotEq|Lt|LtE|Gt|GtE)){2}|ReplaceUnaryOperator_Delete_\w+"
    r"|AddNot|Replace\w+With\w+|NumberReplacer|ZeroIterationForLoop"
)
_PAIRS = (("min", "max"), ("DISCHARGE", "CHARGE"), ("SUSTAINED", "PEAK"), ("max_discharge_a", "max_charge_a"))
_MISTAKEN = {"LASTING": "SUSTAINED", **dict(_PAIRS), **{second: first for first, second in _PAIRS}}


class Mutant(NamedTuple):
    name: str  # "file.function: before -> after", with " #2" for the second such change in a function
    function: str  # the name of the function or class, or "constants"
    place: int  # the index, among the file's top-level statements, of the statement that is replaced
    statement: ast.stmt
    line: int


def mutants_of(path):
    source, names = path.read_text(encoding="utf-8"), Counter()
    for place, statement in enumerate(ast.parse(source).body):
        if not isinstance(statement, ast.FunctionDef | ast.ClassDef | ast.Assign):
            continue
        text = ast.get_source_segment(source, statement) + "\n"
        original, function = ast.parse(text).body[0], getattr(statement, "name", "constants")
        seen = {ast.dump(original)}
        for changed in (*_cosmic_rays(text), *_slips(original)):
            if (dump := ast.dump(changed)) in seen:
                continue
            seen.add(dump)
            before, after = _difference(original, changed)
            name = f"{path.stem}.{function}: {ast.unparse(before)} -> {ast.unparse(after)}"
            names[name] += 1
            name += f" #{names[name]}" * (names[name] > 1)
            yield Mutant(name, function, place, changed, statement.lineno + before.lineno - 1)


def _cosmic_rays(text):
    provider, nodes = OperatorProvider(), list(ast_nodes(get_ast(text)))
    for name in filter(_OPERATORS.fullmatch, provider):
        operator = provider[name]()
        for occurrence in range(sum(1 for node in nodes for _ in operator.mutation_positions(node))):
            yield ast.parse(mutate_code(text, operator, occurrence)).body[0]


def _slips(original):
    for node in ast.walk(original):
        for replacement in () if node is original else _replacements(node):
            yield ast.fix_missing_locations(copy.deepcopy(original, {id(node): replacement}))


def _replacements(node):
    match node:
        case ast.Constant(float(value)):
            yield ast.Constant(float(f"{1.1 * value:.6g}"))
        case ast.Name(name) if name in _MISTAKEN:
            yield ast.Name(_MISTAKEN[name], node.ctx)
        case ast.Attribute(owner, name) if name in _MISTAKEN:
            yield ast.Attribute(owner, _MISTAKEN[name], node.ctx)
        case ast.Call(ast.Name("abs"), [argument]):
            yield argument
        case ast.Call(ast.Name("min" | "max"), arguments):
            yield from (
                ast.Call(node.func, rest, []) if rest[1:] else rest[0] for rest in _less_one(arguments)
            )
        case ast.BoolOp(operator, operands):
            yield from (ast.BoolOp(operator, rest) if rest[1:] else rest[0] for rest in _less_one(operands))
        case ast.AugAssign(target, operator, value):
            yield ast.AugAssign(target, ast.Sub() if isinstance(operator, ast.Add) else ast.Add(), value)
            yield ast.Assign([target], value)
            yield ast.Pass()
        case ast.Assign() | ast.Expr(ast.Call()) | ast.Return() | ast.Break() | ast.Continue():
            yield ast.Pass()


def _less_one(items):
    return [items[:n] + items[n + 1 :] for n in range(len(items))]


def _difference(before, after):
    """Return the smallest parts of two trees that differ, and that are more than a bare name or number."""
    old, new = (list(ast.iter_child_nodes(node)) for node in (before, after))
    if type(before) is type(after) and len(old) == len(new):
        differing = [(a, b) for a, b in zip(old, new, strict=True) if ast.dump(a) != ast.dump(b)]
        if len(differing) == 1 and hasattr(differing[0][0], "lineno"):
            inner = _difference(*differing[0])
            if hasattr(before, "body") or not _is_bare(inner[0]):
                return inner
    return before, after


def _is_bare(node):
    return all(
        isinstance(part, ast.Constant | ast.UnaryOp | ast.unaryop | ast.Tuple | ast.expr_context)
        for part in ast.walk(node)
    ) or isinstance(node, ast.Name)
