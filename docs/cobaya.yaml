# With the cobaya extra, after `radiowl run ska-mid`:  cobaya-run docs/cobaya.yaml
likelihood:
  radiowl:
    class: radiowl.workflow.CobayaLikelihood
    store: ska-mid.zarr
    estimator: optimal
    analysis: joint
params:
  omega_m: { prior: { min: 0.1, max: 0.6 }, ref: 0.262, proposal: 0.005 }
  S8: { prior: { min: 0.5, max: 1.0 }, ref: 0.746, proposal: 0.002 }
  ia_amplitude: { prior: { min: -5, max: 5 }, ref: 1, proposal: 0.1 }
  ia_eta: { prior: { min: -5, max: 5 }, ref: 0, proposal: 0.5 }
sampler:
  mcmc:
    # A new cosmology takes a fifth of a second, and new IA parameters a few milliseconds.
    blocking: [[1, [omega_m, S8]], [4, [ia_amplitude, ia_eta]]]
output: chains/ska-mid
