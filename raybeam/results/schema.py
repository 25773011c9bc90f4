"""The one table of results, and how a part of it becomes a Parquet file."""

import pyarrow as pa
import pyarrow.parquet as pq

# Stored results must open in every later release. A change to the columns, the file names or the
# manifest needs a new number here, and a tested migration.
FORMAT = 1

# Every key that a job can sweep has a column, so that all files of all jobs share one schema.
NETWORK_KEY = pa.schema(
    {
        "network": pa.string(),
        "source_dim": pa.int64(),
        "fc_antennas": pa.int64(),
        "sensors": pa.int64(),
        "antennas": pa.int64(),
        "sensing_snr_db": pa.float64(),
        "power": pa.float64(),
        "correlation": pa.float64(),
    }
)
SWEEPABLE = NETWORK_KEY.names[1:]
CELL_KEY = [*NETWORK_KEY.names, "snr_db", "solver"]
ROW_KEY = [*CELL_KEY, "realization", "start"]

SCHEMA = pa.schema(
    {
        **dict(zip(NETWORK_KEY.names, NETWORK_KEY.types, strict=True)),
        "snr_db": pa.float64(),
        "solver": pa.string(),
        "realization": pa.int64(),
        "start": pa.int64(),
        "mi_bits": pa.float64(),
        "initial_mi_bits": pa.float64(),
        "bound_bits": pa.float64(),
        "mse": pa.float64(),
        "kkt_residual": pa.float64(),
        "power_used": pa.list_(pa.float64()),
        "iterations": pa.int64(),
        "status": pa.string(),
        "error": pa.string(),
        "seconds": pa.float64(),
        "seconds_alone": pa.float64(),
        "batch_size": pa.int64(),
        "node": pa.string(),
        "trace_bits": pa.list_(pa.float64()),
        "beamformers_re": pa.list_(pa.float64()),
        "beamformers_im": pa.list_(pa.float64()),
        "beamformer_rows": pa.list_(pa.int64()),
    }
)


def encode(table: pa.Table) -> pa.Buffer:
    """A whole Parquet file."""
    sink = pa.BufferOutputStream()
    pq.write_table(
        table,
        sink,
        compression="zstd",
        compression_level=1,
        use_dictionary=[*CELL_KEY, "status", "error", "node"],
        # A trace's entries share their leading bytes, which compress once they lie together.
        use_byte_stream_split=["trace_bits.list.element"],
        write_statistics=[*ROW_KEY, "status"],
    )
    return sink.getvalue()
