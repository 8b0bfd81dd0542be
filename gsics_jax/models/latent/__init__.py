"""The graphical lasso with latent variables (Chandrasekaran, Parrilo and Willsky, 2012)."""
