"""Pictures of a solution: sections, colours and streamlines.

A picture shows a *section*: the whole of a 2D domain, or a plane slice of a 3D one. `section`
triangulates it, and `outline` finds the walls and interfaces. Both keep their points as `samples`,
places in cells, at which each further solution's fields and shape are quick to evaluate. The
shear stress is shown on a `wall_surface` instead.

`colouring` and `colour_scale` give the colours, and `streamlines` are traced on a `raster`.
`stretch` widens a slender domain, and `rulers` with their `ticks` give its true size. All of these
compute plain arrays. `plotting` draws them with Matplotlib, and the viewer with PyVista.
"""
