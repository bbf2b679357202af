"""Parameters in the shape: from where the user moves boundaries to where every node goes.

The mesh moves by x(X, μ) = X + Σₖ θₖ(μ) dₖ(X). The weights θₖ come from splitting the user's
functions, as for any data. `guides` says how each node on a wall may move, `extension` carries each
dₖ into the interior, and `folds` checks the cells over the whole box. Start with `morphing`.
"""
