"""Memory plans, tasks, checkpoints and clusters: what every job shares. No mathematics."""

from l1pk_dask.runtime.arrays import as_array, float_dtype, is_dask
from l1pk_dask.runtime.clusters import cluster
from l1pk_dask.runtime.grid import regions
from l1pk_dask.runtime.job import Job
from l1pk_dask.runtime.memory import TooLittleMemory, format_bytes, parse_memory, working_memory
from l1pk_dask.runtime.options import RunOptions
from l1pk_dask.runtime.plan import Budget, Plan
from l1pk_dask.runtime.record import DryRun, Record, observe
from l1pk_dask.runtime.recovery import run_job
from l1pk_dask.runtime.tasks import Read, Task, Write
from l1pk_dask.runtime.threads import map_threads, thread_count

__all__ = [
    "Budget",
    "DryRun",
    "Job",
    "Plan",
    "Read",
    "Record",
    "RunOptions",
    "Task",
    "TooLittleMemory",
    "Write",
    "as_array",
    "cluster",
    "float_dtype",
    "format_bytes",
    "is_dask",
    "map_threads",
    "observe",
    "parse_memory",
    "regions",
    "run_job",
    "thread_count",
    "working_memory",
]
