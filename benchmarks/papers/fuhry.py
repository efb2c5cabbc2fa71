"""M. Fuhry, A New Tikhonov Regularization Method, honors thesis, Kent State University, 2011."""

import jax
import numpy as np

import jaxreg
from benchmarks.harness import Table
from jaxreg import methods, problems, rules

METHODS = "Modified", "Tikhonov", "TSVD"
PROBLEMS = {1: "phillips", 2: "shaw", 3: "inverse_laplace", 4: "deriv2", 5: "baart", 6: "phillips"}

# Tables 1 to 6: for each noise level, the relative errors of the METHODS.
PUBLISHED = {
    1: {
        0.1: (2.4005e-2, 5.0917e-2, 4.3606e-2),
        0.05: (2.3171e-2, 3.4606e-2, 2.4826e-2),
        0.01: (1.7678e-2, 2.0641e-2, 2.4311e-2),
        0.001: (5.6966e-3, 8.5855e-3, 9.9050e-3),
    },
    2: {
        0.1: (1.6040e-1, 1.6959e-1, 1.6167e-1),
        0.05: (1.5263e-1, 1.5777e-1, 1.5465e-1),
        0.01: (8.4161e-2, 1.0979e-1, 8.5914e-2),
        0.001: (4.6811e-2, 4.9230e-2, 4.7207e-2),
    },
    3: {
        0.1: (2.0299e-1, 2.1438e-1, 2.1301e-1),
        0.05: (1.9185e-1, 2.0232e-1, 1.9930e-1),
        0.01: (1.7253e-1, 1.7831e-1, 1.7710e-1),
        0.001: (1.4652e-1, 1.5055e-1, 1.4869e-1),
    },
    4: {
        0.1: (3.1601e-1, 3.4620e-1, 3.2709e-1),
        0.05: (2.8449e-1, 3.1081e-1, 3.0264e-1),
        0.01: (2.2051e-1, 2.4009e-1, 2.4318e-1),
        0.001: (1.5103e-1, 1.6388e-1, 1.7204e-1),
    },
    5: {
        0.1: (2.1409e-1, 2.5804e-1, 1.7293e-1),
        0.05: (1.7347e-1, 2.2126e-1, 1.6035e-1),
        0.01: (1.5868e-1, 1.6330e-1, 1.4154e-1),
        0.001: (1.1531e-1, 1.2701e-1, 1.0761e-1),
    },
    6: {
        0.1: (2.3270e-2, 4.3913e-2, 4.2695e-2),
        0.05: (2.1570e-2, 3.1657e-2, 2.4883e-2),
        0.01: (1.5704e-2, 1.9239e-2, 2.3876e-2),
        0.001: (5.4651e-3, 8.1937e-3, 9.9236e-3),
    },
}


def studies(table, level, seed=0):
    """One row of a table: a `Study` of 1000 draws for each of the METHODS."""
    p = getattr(problems, PROBLEMS[table])(200)
    discrepancy = rules.Discrepancy(level * np.linalg.norm(p.b), eta=1.0)
    rule = rules.Oracle(p.x) if table == 6 else discrepancy
    cases = {
        "Modified": (methods.ModifiedTikhonov(), rule),
        "Tikhonov": (methods.Tikhonov(), rule),
        "TSVD": (methods.TSVD(), discrepancy),
    }
    return jaxreg.compare(jax.random.key(seed), p.A, p.x, level, 1000, cases, progress=False)


def tables():
    of_mean, of_draws = [], []
    for table, levels in PUBLISHED.items():
        for level, published in levels.items():
            found = studies(table, level)
            row = [table, f"`{PROBLEMS[table]}`", f"{100 * level:g}%"]
            ours = [float(found[name].error_of_mean) for name in METHODS]
            pairs = [f"{a:.4f} / {b:.4f}" for a, b in zip(published, ours, strict=True)]
            gap = max(np.divide(ours, published) - 1, key=abs)
            of_mean.append([*row, *pairs, f"{gap:+.1%}"])

            errors = {name: float(found[name].mean_error) for name in METHODS}
            wins = np.mean(found["Modified"].errors < found["Tikhonov"].errors)
            best = min(errors, key=errors.get)
            of_draws.append([*row, *(f"{e:.4f}" for e in errors.values()), best, f"{wins:.0%}"])
    header = ["Table", "Problem", "Noise", *METHODS]
    return [
        Table("fuhry-error-of-mean", [*header, "Largest gap"], of_mean),
        Table("fuhry-mean-error", [*header, "Least", "Modified beats Tikhonov"], of_draws),
    ]
