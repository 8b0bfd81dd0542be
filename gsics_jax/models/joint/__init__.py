"""The joint graphical lasso of K matrices (Danaher, Wang and Witten, 2014)."""
