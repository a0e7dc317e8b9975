"""Tracing, integration, steady state and linearisation of the closed loop. The only user of CasADi.

`runs.simulate` is the general run. It hands the segments to the loop's stepper, which `ClosedLoop` picks from the model
alone, so that an answer never depends on what ran before it:

- `native.NativeStepper`, for a traced model and a C compiler. It is about ten times faster than the next.
- `steppers.CasadiStepper`, for a traced model that has no compiler or is too large for one. It also gives the native
  stepper its gradients through sampled blocks, and integrates the forward sensitivities.
- `untraced.ScipyStepper`, for a plant that can only be called on numbers; `StillStepper`, if that is in discrete time.

Two other runs stand beside `simulate`, and fall back on it wherever they do not apply:

- `gridded.simulate_on_grid` returns the instants that it needed. They show peaks that the linearisation did not
  foresee, and a nearby design takes the same steps, so its differences are smooth. A stepper keeps its steps to itself.
- `sampled.simulate_sampled` serves a controller that calls a solver in Python at every sample. A stepper's set-up, paid
  once a sample there, would outweigh the solver. It shares its Runge-Kutta formula with `CasadiStepper`.
"""
