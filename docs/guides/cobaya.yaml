# With the cobaya extra, after `radiowl run ska-mid`:  cobaya-run docs/cobaya.yaml
likelihood:
  radiowl:
    class: radiowl.workflow.CobayaLikelihood
    store: ska-mid.zarr   # or a SACC file, with no estimator
    estimator: optimal
    analysis: joint
    # overrides: { fit.calibration.shear_bias: 0.01, fit.calibration.z_shift: 0.01 }
params:
  omega_m: { prior: { min: 0.1, max: 0.6 }, ref: 0.262, proposal: 0.005 }
  S8: { prior: { min: 0.5, max: 1.0 }, ref: 0.746, proposal: 0.002 }
  ia_amplitude: { prior: { min: -5, max: 5 }, ref: 1, proposal: 0.1 }
  ia_eta: { prior: { min: -5, max: 5 }, ref: 0, proposal: 0.5 }
sampler:
  mcmc:
    # New IA parameters take a fraction of the time of a new cosmology.
    blocking: [[1, [omega_m, S8]], [4, [ia_amplitude, ia_eta]]]
output: chains/ska-mid
