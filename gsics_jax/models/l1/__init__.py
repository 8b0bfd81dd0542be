"""The graphical lasso with a penalty for each entry, which the further models build on."""
