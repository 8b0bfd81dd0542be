"""Derivatives of a solution from its optimality conditions, with its structure held fixed. Knows no solver."""

from .rule import differentiable, tangent

__all__ = ["differentiable", "tangent"]
