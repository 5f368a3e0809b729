import tracemalloc
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

# What `make test-quick` leaves out. Each entry is the start of a test's id, after "tests/".
SLOW = [
    # These start clusters, servers, browsers or many other processes.
    "cli/test_clock.py::test_a_command",
    "cli/test_clusters.py",
    "cli/test_commands.py::test_a_metric_from_the_current_folder",
    "cli/test_commands.py::test_a_plain_fit_imports",
    "cli/test_commands.py::test_a_reader_that_goes",
    "cli/test_memory.py",
    "cli/test_object_store.py",
    "cli/test_resume.py",
    "cli/test_same_bits.py",
    "cli/test_wide_rows.py",
    "deploy/",
    "engine/test_cluster.py",
    "engine/test_faults.py",
    "engine/test_kernel_exchange.py",
    "engine/test_starting.py",
    "engine/test_traffic.py::test_centers_that_spread",
    "estimator/test_cubes.py::test_workers_label_the_cells",
    "estimator/test_loaded.py",
    "estimator/test_pickles.py::test_an_old_sweep_loads",
    "estimator/test_pipelines.py",
    "io/test_object_store.py",
    "jobs/groups/test_alone.py",
    "jobs/groups/test_memory.py::test_a_client_with_room",
    "jobs/output/test_folder.py",
    "jobs/output/test_store_faults.py",
    "jobs/test_memory_plan.py::test_a_fit_stays_within",
    "jobs/test_memory_plan.py::test_a_probed_fit",
    "kernels/test_cache.py::test_a_kernel_is_compiled_again",
    "kernels/test_cache.py::test_a_read_only_install",
    "kernels/test_compiling.py::test_plain_njit",
    "kernels/test_portability.py",
    "kernels/test_warmup.py",
    "model/export/",
    "results/report/test_browser.py",
    "test_docs.py",
    "test_install.py",
    "test_notebook.py",
    # These run large fits, or hundreds of examples.
    "algorithms/size_limits/test_exact.py::test_the_labels_keep_the_limits",
    "algorithms/size_limits/test_hard_rows.py",
    "algorithms/size_limits/test_limits.py::test_a_fit_resumes",
    "algorithms/size_limits/test_limits.py::test_a_sweep_keeps",
    "algorithms/size_limits/test_limits.py::test_lazy_labels",
    "algorithms/test_effort.py",
    "algorithms/test_from_sample.py",
    "algorithms/test_lloyd.py::test_pruning_lost_caches",
    "algorithms/test_lloyd.py::test_the_partitioning",
    "algorithms/test_metrics.py::test_manhattan_centers",
    "algorithms/test_mini_batches.py",
    "algorithms/test_search.py::test_a_dozen_far_rows",
    "algorithms/test_search.py::test_refinement_finds",
    "algorithms/test_search.py::test_resuming_from_any",
    "algorithms/test_seeding.py::test_spambase",
    "algorithms/test_sweep.py::test_noise_shows",
    "algorithms/test_sweep.py::test_the_cost_never_rises",
    "algorithms/test_sweep.py::test_the_true_number",
    "engine/test_compact.py::test_compact_rows_keep",
    "estimator/test_cubes.py::test_a_cube_has_the_bits",
    "estimator/test_refit_method.py::test_refit_gives",
    "features/test_same_rows_anywhere.py",
    "features/test_steps.py::test_scaling_float32",
    "io/formats/test_statistics_files.py::test_a_file_is_known",
    "io/test_public_files.py",
    "io/text/test_layouts.py::test_a_long_file",
    "io/text/test_layouts.py::test_a_pivot_table",
    "io/text/test_random_dialects.py",
    "io/text/test_random_layouts.py",
    "io/text/test_reader.py::test_a_column_that_fills_late",
    "io/text/test_reader.py::test_cuts_never_fall",
    "io/text/test_reader.py::test_limits_are_stated",
    "io/text/test_reader.py::test_vectors_saved_as_text",
    "io/text/test_reader.py::test_whole_numbers_may_turn",
    "io/text/test_round_trip.py",
    "io/where/test_against_duckdb.py",
    "jobs/groups/test_groups.py::test_a_stopped_job",
    "jobs/groups/test_trees.py::test_size_limits_hold",
    "jobs/output/test_lakehouse_jobs.py",
    "jobs/output/test_partitions.py",
    "jobs/test_refit.py::test_segments_that_come_and_go",
    "jobs/test_segment.py",
    "kernels/test_pruning.py::test_a_tile_is_skipped",
    "kernels/test_pruning.py::test_lloyd_on_larger_tables",
    "kernels/test_search.py::test_the_same_holds_for_many",
    "kernels/test_sums.py::test_a_mean_is_the_exact",
    "released/test_stored_files.py::test_a_checkpoint_is_resumed",
    "released/test_stored_files.py::test_a_model_is_refitted",
    "results/report/test_figures.py",
    "results/test_segments.py::test_customers_by_recency",
    "results/test_segments.py::test_stability_is_hennigs",
    "results/test_segments.py::test_true_clusters_are_stable",
    "results/test_statistics.py::test_the_silhouette_of_many_rows",
    "scenarios/test_stress.py",
]

# These files start first, so that no core waits for one of them at the end.
LONGEST = (
    "tests/kernels/test_portability.py",
    "tests/kernels/test_warmup.py",
    "tests/test_docs.py",
    "tests/deploy/",
)


@pytest.hookimpl(tryfirst=True)  # Before -m selects by the marker.
def pytest_collection_modifyitems(config, items):
    items.sort(key=lambda item: not item.nodeid.startswith(LONGEST))
    unmatched = set(SLOW)
    for item in items:
        if entries := {entry for entry in SLOW if item.nodeid.startswith(f"tests/{entry}")}:
            item.add_marker(pytest.mark.slow)
            unmatched -= entries
    narrowed = any(config.getoption(name, None) for name in ("lf", "ignore", "ignore_glob"))
    if unmatched and config.args_source == pytest.Config.ArgsSource.TESTPATHS and not narrowed:
        # Reported as a collection error, because an exception here would crash xdist's workers.
        problem = f"These entries of SLOW match no test: {', '.join(sorted(unmatched))}"
        report = pytest.CollectReport("tests/conftest.py", "failed", problem, [])
        config.hook.pytest_collectreport(report=report)


@pytest.fixture(scope="session")
def shared_data():
    """The public data sets, which live beside the checkout."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the public data sets in ../shared/data are absent")
    return folder


@pytest.fixture(autouse=True)
def _no_waiting_for_a_store(monkeypatch):
    monkeypatch.setattr("dkmeans.io.filesystems.base.RETRY_DELAYS", (0, 0))


@pytest.fixture(autouse=True)
def _no_tracing_left_on():
    """A test that fails while it traces would slow the later ones, and spoil their peaks."""
    yield
    tracemalloc.stop()
