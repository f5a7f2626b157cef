"""The algebra of a formula's operators. formulaic gives the tree, and we expand it, to see what vanishes on the way."""

import ast
import keyword
import re
import unicodedata
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

from cvxbmal.core.errors import InputError, suggest
from cvxbmal.core.pools.pool import MOST_PARAMETERS
from cvxbmal.study.matrix.factors import STRING, Factor

Term = tuple[Factor, ...]
"""A product of factors. The intercept is the empty one."""
_Terms = dict[frozenset[Factor], Term]

_PLACEHOLDER = "_cvxbmal{}_"
_OPERATORS = {"and", "or", "not", "in", "is", "if", "else", "for", "lambda", "True", "False", "None"}
# Some terms may yet be taken away, or left out as unfit, so an expansion is stopped only well past the limit.
_MOST_TERMS = 3 * MOST_PARAMETERS


def name_of(term: Term) -> str:
    return ":".join(factor.name for factor in term) or "Intercept"


def is_number(factor: Factor) -> bool:
    """Whether it is the 2 of 2:x, which only scales its term."""
    return factor.code is not None and not factor.columns and factor.code == factor.name and factor.code[0].isdigit()


@dataclass
class Expansion:
    """The reading of one formula.

    Attributes:
        columns: Those of the table.
        dotted: Those that a dot stands for.
        notes: What it was seen to say that its author may not have meant.
        named: The columns that the formula was seen to name.
    """

    text: str
    columns: Collection[str]
    dotted: Sequence[str]
    notes: list[str] = field(default_factory=list)
    named: set[str] = field(default_factory=set)
    _quoted: dict[str, str] = field(default_factory=dict)
    _codes: dict[str, str] = field(default_factory=dict)

    def sides(self) -> tuple[Any, Any]:
        """Return the trees on the left of ~, or None, and on the right."""
        from formulaic.errors import FormulaicError
        from formulaic.parser import DefaultFormulaParser
        from formulaic.parser.algos import tokenize

        try:
            # formulaic would rewrite code as Python reads it, and so drop the brackets of (x - 1)^2.
            tokens = tokenize(self.as_code()[0])
            tree = DefaultFormulaParser().get_ast(" ".join(map(self._spelled, tokens)))
        except (FormulaicError, SyntaxError, ValueError) as error:
            cause = re.sub(
                r"\w+", lambda word: (self._quoted | self._codes).get(word[0], word[0]), str(error).partition("\n")[0]
            )
            raise self._unreadable(f"{cause.rstrip('.')}. {_hint(self.text)}") from None
        if _symbol(tree) == "~":
            return (None, tree.args[0]) if len(tree.args) == 1 else (tree.args[0], tree.args[1])
        return None, tree

    def as_code(self) -> tuple[str, dict[str, str]]:
        """Return the text with placeholders for awkward names, and the spelling behind each."""
        return re.sub(rf"{STRING}|`[^`]*`|[\w.]+", self._hidden, self.text), self._quoted

    def _hidden(self, found: re.Match[str]) -> str:
        """Put a placeholder for each name of a column that Python or formulaic could not take as it stands."""
        word, rest = found[0], ""
        if word[0] in "'\"":
            return word
        if word[0] != "`":
            if word not in self.columns:  # perhaps a method, as in Sepal.Length.mean()
                word, dot, method = word.rpartition(".")
                rest = dot + method
            elif found.string[found.end() :].startswith("("):
                return found[0]
            awkward = keyword.iskeyword(word) or not word.isidentifier() or unicodedata.normalize("NFKC", word) != word
            if word not in self.columns or not awkward or word in _OPERATORS or re.fullmatch(r"[\d.]*(e\d+)?", word):
                return found[0]
        known = {spelling: name for name, spelling in self._quoted.items()}
        self._quoted[name := known.get(word, _PLACEHOLDER.format(len(known)))] = word
        return f" {name}{rest}"

    def _spelled(self, token: Any) -> str:
        if token.kind.value != "python":
            return "%in%" if (token.kind.value, token.token) == ("operator", "in") else token.token
        ast.parse(code := token.token.strip(), mode="eval")
        self._codes[name := f"_code{len(self._codes)}_"] = code
        return name

    def _unreadable(self, why: str) -> InputError:
        return InputError(f"Cannot read the formula {self.text!r}: {why}")

    def response(self, tree: Any) -> Factor:
        factor = None if _symbol(tree) else self._factor(tree, None)
        if factor is None or len(factor.columns) != 1:
            raise InputError(
                f"The left of ~ must be one column, or a function of one, not {self.text.partition('~')[0].strip()!r}."
            )
        return factor

    def terms(self, tree: Any) -> list[Term]:
        """Return the terms, those of fewer factors first."""
        terms = list(self._expanded(tree).values())
        seen = set()
        for term in terms:
            if (key := frozenset(factor for factor in term if not is_number(factor))) in seen or (term and not key):
                raise self._unreadable("a number cannot be a term. For arithmetic write I(...), as in I(2 * x).")
            seen.add(key)
        return sorted(terms, key=lambda term: sum(not is_number(factor) for factor in term))

    def _expanded(self, tree: Any) -> _Terms:
        steps = []
        while _symbol(tree) in ("+", "-") and len(tree.args) == 2:  # a long sum is too deep for recursion
            steps.append((_symbol(tree), tree.args[1]))
            tree = tree.args[0]
        terms = self._product(tree)
        for sign, operand in reversed(steps):
            if sign == "+":
                terms |= {key: term for key, term in self._expanded(operand).items() if key not in terms}
            else:
                self._remove(terms, self._expanded(operand))
        return terms

    def _product(self, tree: Any) -> _Terms:
        symbol = _symbol(tree)
        if symbol is None:
            return _keyed([() if tree.token == "1" else (self._factor(tree, self.columns),)])
        if symbol == ".":
            return _keyed((Factor.of_column(name),) for name in self.dotted)
        if symbol == "|":
            raise InputError(f"The formula {self.text!r} has several parts: write one, as response ~ terms.")
        left = self._expanded(tree.args[0])
        if symbol in ("+", "-"):
            return left if symbol == "+" else self._remove({}, left)
        if symbol in ("**", "^"):
            return self._power(left, tree.args[1])
        right = self._expanded(tree.args[1])
        if symbol in ("/", "in"):
            outer, inner = (left, right) if symbol == "/" else (right, left)
            if not any(outer):
                raise self._unreadable("/ nests one term in another. To divide, write I(1 / x).")
            left, right = _keyed([tuple(factor for term in outer.values() for factor in term)]), inner
            self._note_squares(left, right)
            return _keyed([*outer.values(), *self._crossed(left, right).values()])
        self._note_squares(left, right)
        crossed = self._crossed(left, right)
        return crossed if symbol == ":" else _keyed([*left.values(), *right.values(), *crossed.values()])

    def _power(self, base: _Terms, exponent: Any) -> _Terms:
        if _symbol(exponent) or not exponent.token.isdecimal():
            raise self._unreadable("outside I(...), a power must be a whole number. Write I(x**0.5), for example.")
        terms = base
        if len(base) == 1 and int(exponent.token) > 1:
            self._note_squares(base, base)
        for _ in range(min(int(exponent.token), len(base)) - 1):
            terms = self._crossed(terms, base)
        return terms

    def _crossed(self, left: _Terms, right: _Terms) -> _Terms:
        terms: _Terms = {}
        for first, term in left.items():
            for second, other in right.items():
                if (key := first | second) not in terms:
                    terms[key] = tuple(dict.fromkeys(term + other))
            if len(terms) > _MOST_TERMS:
                raise InputError(
                    f"The formula has over {_MOST_TERMS:,} terms, and the limit is {MOST_PARAMETERS:,} parameters: "
                    "ask for fewer interactions."
                )
        return terms

    def _note_squares(self, left: _Terms, right: _Terms) -> None:
        for factor in sorted(frozenset().union(*left) & frozenset().union(*right), key=lambda each: each.name)[:1]:
            x = factor.name if factor.code or factor.name.isidentifier() else f"`{factor.name}`"
            self._note(
                f"In a formula, x^2, x**2, x*x and x:x mean only x, as here for {x}. For its square, write I(x**2)."
            )

    def _remove(self, terms: _Terms, unwanted: _Terms) -> _Terms:
        absent = [term for key, term in unwanted.items() if terms.pop(key, None) is None and term]
        for term in absent[:1] if len(absent) == len(unwanted) or not self._are_columns(absent) else ():
            unknown = [
                name for each in absent for factor in each for name in factor.columns if name not in self.columns
            ]
            if unknown:
                self._note(
                    f"The formula removes {unknown[0]!r}, which is no column. {suggest(unknown[0], self.columns)}"
                )
            elif term[0].code or len(term) > 1 or term[0].name in self.dotted:
                self._note(
                    f"In a formula, - removes a term, and {name_of(term)!r} was not among those before it. "
                    "For a difference, write I(a - b)."
                )
        return terms

    def _are_columns(self, terms: list[Term]) -> bool:
        return all(name in self.columns for term in terms for factor in term for name in factor.columns)

    def _note(self, note: str) -> None:
        if note not in self.notes:
            self.notes.append(note)

    def _factor(self, token: Any, columns: Collection[str] | None) -> Factor:
        text, kind = token.token, token.kind.value
        if text in self._codes:
            factor = Factor.of_code(self._codes[text], self._quoted, columns)
        elif kind == "name":
            spelling = self._quoted.get(text, text)
            factor = Factor.of_column(spelling[1:-1] if spelling[0] == "`" else spelling)
        else:
            if not re.fullmatch(r"\d*\.?\d*", text):
                raise self._unreadable(f"{text} is text. Put backticks, not quotes, around a column's name.")
            factor = Factor(str(float(text)), str(float(text)))
        self.named.update(factor.columns)
        return factor


def _symbol(tree: Any) -> str | None:
    return tree.operator.symbol if hasattr(tree, "operator") else None


def _keyed(terms: Iterable[Term]) -> _Terms:
    keyed: _Terms = {}
    for term in terms:
        keyed.setdefault(frozenset(term), tuple(dict.fromkeys(term)))
    return keyed


def _hint(text: str) -> str:
    code = re.sub(rf"{STRING}|`[^`]*`", "x", text)
    for pattern, hint in (
        (r"(?<!\w)\([^()]*\|", "Random effects are not supported: write C(group)."),
        (r"\$", "Name a column alone, without its table and $."),
        (r"%%|%/%", "Write % and // for R's %% and %/%, inside I(...)."),
        (r"!(?!=)", "Write ~ for not, inside I(...)."),
        (r"as\.\w+\(", "Write C(x) for categories, and I(x) for a number."),
        (r"(\^|\*\*)\s*[-(]|[<>=]", "Put arithmetic and comparisons inside I(...), as in I(x > 1)."),
    ):
        if re.search(pattern, code):
            return hint
    return "Put backticks around a name with spaces."
