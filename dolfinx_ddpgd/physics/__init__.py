"""What a user writes: parameters, equations, boundary conditions and outputs, in plain UFL.

A `Parameter` is a scalar that can stand in any UFL expression. `Equations` is a linear problem
a(u, v; μ) = L(v; μ) on a region, with its conditions; `Stokes`, `Brinkman` and `Darcy` are special
cases. An `Output` is a linear functional of the solution. Nothing here assembles or solves.
`splitting` writes an expression as Σ θₖ(μ)·eₖ, so that each eₖ can be assembled once for all μ.

To add a physics, subclass `Equations`, or the flow that is nearest. Declare what it is in
``_traits`` (see `Traits`) and the conditions that it takes in ``_accepts``. Write its weak form in
``_residual``, and override those other hooks of `Equations` whose defaults do not fit. The
discretisation goes by these alone, and never by the class. A new condition likewise declares its
`Role`. This is Stokes flow with a drag νu/K, for K = 0.1::

    class Dragged(Stokes):
        _traits = dataclasses.replace(Stokes._traits, drag=True)

        def _residual(self, scope, trial, test):
            drag = self._nu(scope) / 0.1 * ufl.dot(trial["velocity"], test["velocity"])
            return super()._residual(scope, trial, test) + drag * scope.dx

A real one would also list K in ``_positive``, to have it checked and compared in overlaps.
"""
