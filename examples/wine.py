"""Find the graph of the UCI wine data, draw it, and differentiate the solve. Needs the `all` extra."""

import jax
from sklearn.datasets import load_wine

import gsics_jax as gs
from gsics_jax import export, plot

jax.config.update("jax_enable_x64", True)

wine = load_wine(as_frame=True).data
cov = wine.corr()

choice = gs.select_ebic(cov, len(wine))
print(f"EBIC chose rho = {choice.rho:.3g}: {choice.solution}")
print(export.to_frame(choice, names=wine.columns).head().to_string(index=False))
print(f"The objective is within {choice.solution.gap:.1e} of its optimum.")

slope = jax.grad(lambda rho: gs.log_likelihood(gs.solve(cov, rho).precision, cov))(choice.rho)
print(f"The gradient of the log-likelihood in rho is {slope:.3f}.")

plot.graph(choice, names=wine.columns).figure.savefig("wine.png", bbox_inches="tight")
print("Wrote wine.png.")
