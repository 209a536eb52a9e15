"""Fit doctor visits under each type of inflation, and compare the fits.

The data are from the RAND Health Insurance Experiment, in the public domain, as statsmodels ships
them: 20,190 person-years, of which 31% have no visit.
"""

import sys

import pandas as pd
import statsmodels.api as sm

import zijax as zj

data = sm.datasets.randhie.load_pandas().data
if "--quick" in sys.argv:
    data = data.iloc[::10]

formula = "mdvis ~ lncoins + idp + physlm + disea + hlthf + hlthp | lncoins + idp + disea"
fits = {}
for inflation in ("none", "multiplicative", "additive", "hurdle", "mixture"):
    print(f"Fitting a negative binomial with inflation={inflation!r}", flush=True)
    terms = formula.split("|")[0] if inflation == "none" else formula
    fits[inflation] = zj.fit(terms, data, family="negbin", inflation=inflation)

table = pd.DataFrame(
    {
        name: {
            "log-likelihood": fit.llf,
            "AIC": fit.aic,
            "BIC": fit.bic,
            "expected zeros": fit.predict(which="prob_zero").sum(),
        }
        for name, fit in fits.items()
    }
).T.sort_values("AIC")
table["status"] = [fits[name].status for name in table.index]

print(f"\n{len(data):,} rows, {(data.mdvis == 0).sum():,} zeros\n")
print(table.round(1).to_string(), end="\n\n")
print(fits[table.index[0]].summary())
