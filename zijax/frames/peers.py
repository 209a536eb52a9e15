"""What to write here for the functions that formulas have in R and elsewhere."""

_SMOOTH = "A penalised smooth is s(x), and an unpenalised spline is cr(x, df=5)."
_TENSOR = "A surface is te(x, z), which includes the main effects."
_ORDERED = "Write C(g, Poly) for R's polynomial contrasts, with levels=[...] to set the order."
_CATEGORIES = "Write C(g) or factor(g)."
_NUMBERS = "Write x.astype(float), which converts the values. R would number a factor's levels."
_OTHER_ROWS = "A term cannot look at other rows. Make it a column of the frame."

PEER_FUNCTIONS = {
    "ns": (
        "Beside an intercept, ns(x, df=3) is cr(x, df=4): add one to df. cr puts its knots at "
        "quantiles of the distinct values, so if x has ties, give ns's inner knots as "
        "cr(x, knots=[...])."
    ),
    "rcs": (
        "With the knots a, b, c and d, rcs is cr(x, knots=[b, c], lower_bound=a, upper_bound=d). "
        "cr(x, df=4) would choose other knots."
    ),
    **dict.fromkeys(("pspline", "pb", "lo"), _SMOOTH),
    **dict.fromkeys(("ti", "t2"), _TENSOR),
    "pol": "Write poly(x, 2, raw=True).",
    **dict.fromkeys(("as.factor", "as_factor", "as.character"), _CATEGORIES),
    **dict.fromkeys(("ordered", "as.ordered"), _ORDERED),
    **dict.fromkeys(("as.numeric", "as.double"), _NUMBERS),
    "as.integer": _NUMBERS.replace("float", "int"),
    "as.logical": "Write I(x != 0).",
    **dict.fromkeys(
        ("relevel", "fct_relevel"), "Write C(g, Treatment('b')) for the reference 'b'."
    ),
    "interaction": "Write C(a):C(b) for a mean in each cell.",
    "cut": "Write pd.cut(x, [0, 20, 40]), with the breaks as a list.",
    "ifelse": "Write np.where(x > 0, a, b).",
    "pmin": "Write np.minimum(x, 5).",
    "pmax": "Write np.maximum(x, 0).",
    "ceiling": "Write np.ceil(x).",
    "ln": "Write log(x).",
    "exp10": "Write I(10**x).",
    **dict.fromkeys(("logit", "qlogis"), "Write log(p / (1 - p))."),
    **dict.fromkeys(("expit", "plogis"), "Write I(1 / (1 + exp(-x)))."),
    "c": "Write a list of values as [1, 2], and a category as C(g).",
    "is.na": "Rows with a missing value are dropped first. Fill the gaps in the frame.",
    **dict.fromkeys(("lag", "lead", "diff", "cumsum"), _OTHER_ROWS),
    **dict.fromkeys(("mean", "sd"), "Write center(x) or scale(x), which remember the fitted rows."),
    "cbind": (
        "Give a binomial's successes as the response and their total as trials=. Join several "
        "responses or terms with '+', as in 'y1 + y2 ~ x + z'."
    ),
    "cluster": "Leave it out, and give cluster= to inference.with_covariance.",
    "Q": "Q takes one column's name as a string, as in Q('my column').",
}

PEER_CONSTANTS = {"TRUE": "True", "FALSE": "False", "NULL": "None", "Inf": "np.inf"}


def unknown_function(name: str, advice: str) -> str:
    """The message for a call that a formula cannot make."""
    return f"The formula calls {name!r}, which is not a known function. {advice}".strip()
