"""Zero-mean GJR-GARCH(1,1,1) for every asset, fitted by arch.

h_t = ω + (α + γ [x_{t−1} < 0]) x²_{t−1} + β h_{t−1}. Each series is fitted at a mean square of 1.
"""

import threading
import warnings

import numpy as np

from covrank.estimators._dynamic.garch import Marginals, fit_marginals
from covrank.estimators._moments import Array
from covrank.estimators._sharing import shared

_SLACK = 1e-5  # how far arch's optimiser may end beyond a constraint, or short of a peak
# arch swaps the warning filters of the whole process while it fits, so threads must take turns.
_ARCH = threading.Lock()


@shared
def fit_gjr(X: Array) -> Marginals:
    """Fit each column of `X`, none of them all zero, passing over NaN. In the units of `X`.

    GJR nests GARCH. Where arch's search fails or ends below the GARCH fit, it starts again from
    that fit, which stays in place, marked as not converged, if this fails too.
    """
    from arch import arch_model  # slow to import

    fits = fit_marginals(X)
    for asset, column in enumerate(X.T):
        series = column[~np.isnan(column)]
        level = np.square(series).mean()
        model = arch_model(series / np.sqrt(level), mean="zero", p=1, o=1, q=1, rescale=False)
        nested = np.array([fits.omega[asset] / level, fits.alpha[asset], 0.0, fits.beta[asset]])
        fits.converged[asset] = False
        for start in (None, nested):
            with _ARCH, warnings.catch_warnings(action="ignore"):  # the outcome is judged below
                result = model.fit(disp="off", show_warning=False, starting_values=start)
            omega, alpha, gamma, beta = result.params
            log_likelihood = result.loglikelihood - len(series) * np.log(level) / 2
            feasible = alpha + gamma >= -_SLACK and alpha + gamma / 2 + beta <= 1 + _SLACK
            no_worse = log_likelihood >= fits.log_likelihood[asset] - _SLACK * len(series)
            if result.convergence_flag == 0 and feasible and no_worse:
                fits.omega[asset] = omega * level
                fits.alpha[asset] = alpha
                fits.asymmetry[asset] = max(gamma, -alpha)
                fits.beta[asset] = beta
                fits.first_variance[asset] = result.conditional_volatility[0] ** 2 * level
                fits.log_likelihood[asset] = log_likelihood
                fits.converged[asset] = True
                break
    return fits
