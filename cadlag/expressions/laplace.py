"""Sums of terms c tⁿ exp(λt): their integrals, their Laplace transforms, and the way back."""

import sympy as sp

from cadlag.errors import CannotDerive
from cadlag.expressions.nodes import t
from cadlag.patience import bounded

#: The variable of a transform.
S = sp.Dummy("s")


def _term(term: sp.Expr) -> tuple[sp.Expr, int, sp.Expr] | None:
    """(c, n, λ), if the term has that form."""
    constant, rest = sp.factor_terms(term).as_independent(t, as_Add=False)
    power, exponent = 0, sp.S.Zero
    for factor in sp.Mul.make_args(rest) if rest != 1 else ():
        base, times = factor.as_base_exp()
        if base == t and times.is_Integer and times > 0:
            power += int(times)
        elif not base.has(t) and times.is_polynomial(t) and not times.diff(t).has(t):
            exponent += sp.log(base) * times
        else:
            return None
    return constant * sp.exp(exponent.subs(t, 0)), power, sp.expand(exponent.diff(t))


def _terms(x: sp.Expr) -> list[sp.Expr]:
    """The terms of x, multiplied out in what depends on t alone."""
    if x.has(t) and x.is_Add:
        return [term for arg in x.args for term in _terms(arg)]
    if x.has(t) and (x.is_Mul or (x.is_Pow and x.exp.is_Integer and x.exp > 1)):
        products = [sp.S.One]
        for factor in x.args if x.is_Mul else [x.base] * int(x.exp):
            products = [product * term for product in products for term in _terms(factor)]
        return products
    return [x] if x != 0 else []


def exponential_terms(x: sp.Expr) -> dict[tuple[int, sp.Expr], sp.Expr] | None:
    """The coefficient c of each (n, λ), if x is a sum of such terms."""
    found: dict[tuple[int, sp.Expr], sp.Expr] = {}
    for term in _terms(x):
        if (form := _term(term)) is None:
            return None
        found[form[1:]] = found.get(form[1:], 0) + form[0]
    return found


@bounded("seeking a closed form")
def integrated(rate: sp.Expr, start: sp.Expr) -> sp.Expr:
    """The integral from the start to t. What has no known primitive is left as an Integral."""
    groups: dict[sp.Expr, sp.Expr] = {}
    for term in _terms(rate):
        powers, factors = sp.sift(sp.Mul.make_args(term), lambda factor: isinstance(factor, sp.exp), binary=True)
        constant, exponent = sp.expand(sp.Add(*(power.exp for power in powers)), deep=False).as_independent(
            t, as_Add=True
        )
        groups[exponent] = groups.get(exponent, 0) + sp.Mul(*factors) * sp.exp(constant)
    known, gains = sp.S.Zero, []
    for exponent, factor in groups.items():
        factor = sp.cancel(factor) if factor.is_rational_function(t) and not factor.is_polynomial(t) else factor
        forms = [form for term in _terms(factor) if (form := _term(term * sp.exp(exponent))) is not None]
        if len(forms) < len(_terms(factor)):
            gains.append(_gain(factor, exponent, start))
            continue
        for c, n, slope in forms:
            series = (sp.diff(t**n, t, k) / (-slope) ** k / slope for k in range(n + 1))
            known += c * (t ** (n + 1) / (n + 1) if slope == 0 else sp.exp(slope * t) * sum(series))
    return known - known.subs(t, start) + sp.Add(*gains)


def _gain(factor: sp.Expr, exponent: sp.Expr, start: sp.Expr) -> sp.Expr:
    """The integral of factor · exp(exponent). sympy is asked only where it answers quickly."""
    if exponent.has(t) and not (ratio := sp.cancel(factor / exponent.diff(t))).has(t):
        return ratio * (sp.exp(exponent) - sp.exp(exponent.subs(t, start)))
    if not exponent.has(t) and factor.is_Add:
        return sp.Add(*(_gain(term, exponent, start) for term in factor.args))
    constant, factor = factor.as_independent(t, as_Add=False)
    rate = factor * sp.exp(exponent)
    depth = len({integral.variables[0] for integral in rate.atoms(sp.Integral)})
    u = sp.Dummy("uvw"[depth % 3], dummy_index=depth + 1, positive=True)
    result = sp.Integral(rate.subs(t, u), (u, start, t))
    if not rate.has(sp.Integral) and (not exponent.has(t) or (rate / sp.exp(exponent) + exponent).is_polynomial(t)):
        done = result.doit(manual=True, conds="none")
        result = result if done.has(sp.Integral, sp.nan) else done
    return constant * result


def transform(x: sp.Expr) -> sp.Expr:
    """∫ exp(-s t) x(t) dt."""
    result = sp.S.Zero
    for term in _terms(x):
        if (form := _term(term)) is None:
            raise CannotDerive(f"The Laplace transform of {term} is not rational, so it has no closed form. Use lower.")
        c, n, slope = form
        result += c * sp.factorial(n) / (S - slope) ** (n + 1)
    return result


def inverted(transformed: sp.Expr) -> sp.Expr:
    """The function of t that has this rational transform: the sum of the residues of exp(s t) times it."""
    # Polynomial algebra is slow and unreliable in constants such as exp(a x), so symbols stand in for them.
    constants = transformed.atoms(sp.Function, sp.NumberSymbol) | {
        x for x in transformed.free_symbols - {S} if not x.is_real
    }
    hidden = {x: sp.Dummy(positive=x.is_positive, real=True) for x in constants}
    top, bottom = sp.fraction(sp.cancel(sp.together(transformed.xreplace(hidden))))
    result, z = sp.S.Zero, sp.Dummy("z")
    content, factors = sp.factor_list(bottom)
    for factor, times in factors:
        if not factor.has(S):
            continue
        others = content * sp.Mul(*(other**k for other, k in factors if other != factor))
        regular = top / others / sp.cancel((factor - factor.subs(S, z)) / (S - z)) ** times
        series = (
            t**k * regular.diff(S, times - 1 - k) / sp.factorial(k) / sp.factorial(times - 1 - k) for k in range(times)
        )
        residue = sp.Add(*series).subs(S, z)
        if sp.degree(factor, S) > 2:
            term = residue * sp.exp(z * t)
            if factor.free_symbols == {S}:
                result += sum(sp.re(term.xreplace({z: root}), evaluate=False) for root in sp.Poly(factor).all_roots())
            else:
                result += sp.RootSum(factor, sp.Lambda(z, term), S)
            continue
        roots = list(sp.roots(factor, S))
        if len(roots) == 2 and roots[0].has(sp.I):  # conjugates, so twice the real part of one
            (a, b), (growth, turn) = residue.subs(z, roots[0]).as_real_imag(), roots[0].as_real_imag()
            result += sp.exp(growth * t) * (sp.factor(2 * a) * sp.cos(turn * t) - sp.factor(2 * b) * sp.sin(turn * t))
        else:
            result += sum(sp.factor(residue.subs(z, root)) * sp.exp(root * t) for root in roots)
    return result.xreplace({symbol: x for x, symbol in hidden.items()})


def exponential(matrix: sp.Matrix) -> sp.Matrix:
    """exp(t M), from the resolvent. Unlike a diagonalisation, it needs no care at a repeated eigenvalue."""
    return inverse(S * sp.eye(matrix.rows) - matrix).applyfunc(inverted)


def inverse(matrix: sp.Matrix) -> sp.Matrix:
    return matrix.applyfunc(sp.cancel).to_DM().to_field().inv().to_Matrix()
