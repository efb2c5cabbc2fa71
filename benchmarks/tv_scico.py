"""SCICO's side of `tv`, for an interpreter of its own. It prints name;seconds;steps."""

import sys
import time

import numpy as np
import scico.numpy as snp
from scico import functional, linop, loss
from scico.optimize.admm import ADMM, CircularConvolveSolver

problem = np.load(sys.argv[1])
b, psf, weight = snp.array(problem["b"]), snp.array(problem["psf"]), float(problem["weight"])
A = linop.CircularConvolve(psf, b.shape, h_center=[k // 2 for k in psf.shape])
D = linop.FiniteDifference(b.shape, circular=True)


def solver(rho):
    f, g = loss.SquaredL2Loss(y=b, A=A), weight / 2 * functional.L21Norm()
    return ADMM(f, [g], [D], [rho], x0=A.adj(b), subproblem_solver=CircularConvolveSolver())


def objective(x):
    misfit, slopes = np.float64(A(x) - b), np.float64(D(x))
    return np.sum(misfit**2) + weight * np.sum(np.sqrt(np.sum(slopes**2, 0)))


def steps_for(rho):
    admm = solver(rho)
    for step in range(1, 1501):
        admm.step()
        if step % 10 == 0 and objective(admm.x) <= problem["goal"]:
            return step
    return np.inf


steps, rho = min((steps_for(rho), rho) for rho in (0.01, 0.03, 0.1))
admm, start = solver(rho), time.perf_counter()
for _ in range(steps):
    admm.step()
admm.x.block_until_ready()
print(f"SCICO, ADMM with the FFT;{time.perf_counter() - start};{steps}, with ρ = {rho:g}")
