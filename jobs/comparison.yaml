# The paper's comparison with WMMSE-SDR and TSTINR, with lbfgs and the upper bound added.
# sdr takes nearly all the time: see `raybeam check comparison --estimate`.
name: comparison
study: comparison
seed: 1
networks:
  - name: heterogeneous
    source_dim: 3
    fc_antennas: 4
    antennas: [3, 4, 5]
    sensing_snr_db: [8, 9, 10]
    power: [2, 2, 3]
  - name: homogeneous
    source_dim: 4
    fc_antennas: 4
    sensors: 5
    antennas: 5
    sensing_snr_db: 9
    power: 2
snr_db: {start: -10, stop: 40, step: 10}
realizations: 300
record: [trace, bound]
solvers: [cyclic, batch, sdr, tstinr, lbfgs, random]
