# Where starts do matter, which the paper does not show: many single-antenna sensors at low SNR.
name: robustness-local-optima
study: robustness
seed: 1
networks:
  - name: many-small-sensors
    source_dim: 1
    fc_antennas: 8
    sensors: 16
    antennas: 1
    sensing_snr_db: 9
    power: 2
snr_db: -5
realizations: 300
starts: 16
record: [trace, bound]
solvers:
  - {name: cyclic, max_iterations: 50}
  - lbfgs
