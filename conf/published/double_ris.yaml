# Figures from Arabiyat and Abdel-Rahman, "CALO: Constraint-Aware Learning Optimization for Joint
# Resource Allocation in Double-Active RIS-Assisted Wireless Networks". Reports set them beside ours.
recipe: {inputs: raw, loss: hinge}  # They apply to runs with these settings.
models:
  4x16:
    64: {train_loss: 0.23, val_loss: 0.005, urban: {us: 90, gain: 0.425}, rural: {us: 80, gain: 0.312}}
    128: {train_loss: 0.448, val_loss: 0.267, urban: {us: 90, gain: 0.404}, rural: {us: 80, gain: 0.288}}
    512: {train_loss: 1.742, val_loss: 1.546, urban: {us: 80, gain: 0.369}, rural: {us: 80, gain: 0.28}}
  6x64:
    64: {train_loss: 0.075, val_loss: 0.003, urban: {us: 100, gain: 0.407}, rural: {us: 90, gain: 0.284}}
    128: {train_loss: 0.147, val_loss: 0.003, urban: {us: 100, gain: 0.426}, rural: {us: 90, gain: 0.301}}
    512: {train_loss: 0.563, val_loss: 0.355, urban: {us: 100, gain: 0.383}, rural: {us: 90, gain: 0.292}}
  8x256:
    64: {train_loss: 0.021, val_loss: 0.003, urban: {us: 170, gain: 0.392}, rural: {us: 140, gain: 0.282}}
    128: {train_loss: 0.039, val_loss: 0.003, urban: {us: 140, gain: 0.426}, rural: {us: 140, gain: 0.309}}
    512: {train_loss: 0.144, val_loss: 0.006, urban: {us: 140, gain: 0.431}, rural: {us: 140, gain: 0.32}}
  16x512:
    64: {train_loss: 0.026, val_loss: 0.003, urban: {us: 300, gain: 0.411}, rural: {us: 290, gain: 0.305}}
    128: {train_loss: 0.048, val_loss: 0.003, urban: {us: 300, gain: 0.421}, rural: {us: 290, gain: 0.311}}
    512: {train_loss: 0.183, val_loss: 0.052, urban: {us: 300, gain: 0.423}, rural: {us: 290, gain: 0.295}}
statistics:  # Of 8x256 with batch size 512. The p-values are upper limits.
  urban:
    feasible_fraction: 1.0
    mean_gain: 0.431
    anderson_darling_p: 2.2e-16
    wilcoxon_p: 2.2e-16
    shift: 0.4088
    shift_low: 0.3996
    shift_high: 0.4181
    effect_r: 0.8661
    rank_biserial: 1.0
    common_language: 0.9995
    relative_gain_percent: 1.29
  rural:
    feasible_fraction: 1.0
    mean_gain: 0.32
    anderson_darling_p: 2.2e-16
    wilcoxon_p: 2.2e-16
    shift: 0.3025
    shift_low: 0.2972
    shift_high: 0.3078
    effect_r: 0.8661
    rank_biserial: 1.0
    common_language: 0.9995
    relative_gain_percent: 0.98
