"""The live viewer that ``ddpgd view`` serves to a browser.

`sliders` holds the parameter values. When they change, `app` solves the model, `frames` turns the
solution into arrays, and `scene` renders those off screen with PyVista, under an `overlay` of
rulers, with a camera that fits the `extent` of all shapes. `server` runs the trame server behind
the page, whose template and style are ``viewer.html`` and ``viewer.css``.
"""
