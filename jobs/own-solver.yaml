# Your method against the built-in ones. Running this job runs the code in gradient_ascent.py.
name: own-solver
study: comparison
seed: 1
networks:
  - name: heterogeneous
    source_dim: 3
    fc_antennas: 4
    antennas: [3, 4, 5]
    sensing_snr_db: [8, 9, 10]
    power: [2, 2, 3]
snr_db: [0, 10, 20]
realizations: 100
record: [trace, bound]
solvers:
  - cyclic
  - lbfgs
  - {name: gradient_ascent.py:gradient_ascent, label: mine, options: {step: 0.1}}
