"""Each update rule against values worked out from its paper's equations."""

import numpy as np
import optuna
import pytest
from pytest import approx

from windtune.sampler import (
    GeneticSampler,
    MPSOSampler,
    SimulatedAnnealingSampler,
    create_sampler,
    fwa,
    ga,
    mpso,
    pso,
    sa,
    sfs_pso,
)

a = np.array


def run(sampler, count, objective=lambda t: sum(t.suggest_float(k, 0, 1) for k in "xyz")):
    study = optuna.create_study(sampler=sampler)
    study.optimize(objective, count)
    return study.trials


def test_annealing_cools_as_ten_over_i_plus_one():
    assert [sa.temperature(10, i) for i in (0, 1, 19)] == [10, 5, 0.5]


def test_a_rise_is_accepted_with_metropolis_probability():
    allowed = [sa.allowance(2.0, u) for u in np.linspace(0.0005, 0.9995, 1000)]
    assert np.mean(a(allowed) >= 1.0) == approx(0.6065, abs=1e-3)  # exp(-1 / 2)


@pytest.mark.parametrize("heat", [0.0, 1e9])
def test_a_cold_chain_accepts_only_gains_and_a_hot_one_everything(heat):
    trials = run(
        SimulatedAnnealingSampler(seed=0, initial_temperature=heat, n_startup_trials=1), 30
    )
    values = [trial.value for trial in trials]
    expected = [heat > 0 or values[n] <= min(values[:n]) for n in range(1, 30)]
    assert [trial.user_attrs["role"] == "accepted move" for trial in trials[1:]] == expected


def test_velocity_follows_equation_1():
    p = pso.Particle(x=a([0.2, 0.8]), velocity=a([0.1, -0.2]), best=a([0.4, 0.6]))
    new = pso.new_velocity(
        p, a([1.0, 0.0]), pso.Coefficients(0.9, 1.5, 1.5), a([0.5, 1.0]), a([0.25, 0.5])
    )
    assert new == approx([0.09 + 0.15 + 0.3, -0.18 - 0.3 - 0.6])


def test_a_particle_moves_by_its_velocity():
    trials = run(create_sampler("pso", seed=1, population_size=4, max_velocity=0.02), 12)
    moved = 0
    for before, after in zip(trials, trials[4:], strict=False):
        velocity = after.system_attrs["windtune:move"]["velocity"]
        if any(velocity.values()) and 0.1 < before.params["x"] < 0.9:
            assert after.params["x"] == approx(before.params["x"] + velocity["x"])
            moved += 1
    assert moved >= 3


def test_mpso_schedules_follow_equations_3_to_6():
    assert mpso.arctan_schedule(0.9, 0.2, 0.5) == approx(0.486766, abs=1e-6)
    assert mpso.arctan_schedule(2.0, 0.5, 0.25) == approx(1.532126, abs=1e-6)
    assert mpso.arctan_schedule(0.5, 2.0, 1.0) == approx(2.0)
    assert mpso.mutation_probability(0.3, 0.8, 0.4) == approx(0.5)


def test_mutations_grow_more_frequent():
    roles = [
        t.user_attrs["role"] == "mutated particle"
        for t in run(MPSOSampler(n_trials=600, seed=0), 600)
    ]
    assert np.mean(roles[20:200]) == approx(0.39, abs=0.1)
    assert np.mean(roles[400:]) == approx(0.72, abs=0.1)


def test_spark_counts_follow_equation_8_within_their_bounds():
    assert fwa.spark_counts(a([1.0, 2, 3, 5]), 20, 0.04, 0.8).tolist() == [9, 7, 4, 1]
    assert fwa.spark_counts(a([0.0, 10, 10]), 20, 0.04, 0.8).tolist() == [16, 1, 1]


def test_amplitudes_follow_equation_9():
    assert fwa.amplitudes(a([1.0, 2, 3, 5]), 40) == approx([0, 40 / 7, 80 / 7, 160 / 7])


def test_a_gaussian_spark_scales_the_chosen_coordinates():
    assert fwa.gaussian_spark(a([2.0, 3]), a(1.5), a([True, False])).tolist() == [3, 3]


def test_remote_sparks_are_likelier_to_be_kept():
    assert fwa.selection_probabilities(a([[0.0, 0], [3, 4], [3, 0]])) == approx(
        [8 / 24, 9 / 24, 7 / 24]
    )


def test_a_generation_of_shaos_fireworks_has_his_counts_and_keeps_the_best():
    options = {"population_size": 5, "n_sparks": 20, "n_gaussian_sparks": 5, "as_published": True}
    trials = run(create_sampler("fwa", seed=0, **options), 31)
    assert [t.user_attrs["role"] for t in trials[:30]] == ["initial"] * 5 + ["spark"] * 20 + [
        "gaussian spark"
    ] * 5
    fireworks = trials[30].system_attrs["windtune:move"]["fireworks"]
    assert (len(fireworks), fireworks[0]) == (5, np.argmin([t.value for t in trials[:30]]))


def test_diffusion_follows_equation_9():
    moved = sfs_pso.diffuse(a([-2.0]), a([1.0]), a([0.5]), a(0.25), a(0.5))
    assert moved == approx([(2 + 3 * 0.5) + (0.25 * -2 - 0.5 * 1)])


def test_flight_and_diffusion_take_turns():
    trials = run(create_sampler("sfs-pso", seed=0, population_size=4), 16)
    roles = [{t.user_attrs["role"] for t in trials[n : n + 4]} - {"detour"} for n in (0, 4, 8, 12)]
    assert roles == [{"initial"}, {"particle"}, {"diffusion"}, {"particle"}]


def test_uniform_crossover_takes_each_gene_from_one_parent():
    assert ga.uniform_crossover(a([1, 2, 3]), a([7, 8, 9]), a([0.1, 0.9, 0.4])).tolist() == [
        1,
        8,
        3,
    ]


def test_children_come_from_the_best_two_of_ten():
    trials = run(GeneticSampler(seed=0, population_size=10, mutation_rate=0), 18)
    parents = sorted(trials[:10], key=lambda trial: trial.value)[:2]
    for child in trials[10:]:
        inherited = [any(child.params[k] == approx(p.params[k]) for p in parents) for k in "xyz"]
        assert sum(inherited) == 2  # and one gene mutates


def published(name, count, **options):
    return run(create_sampler(name, seed=0, as_published=True, **options), count)


def test_published_sfs_pso_flies_and_diffuses_before_each_evaluation():
    trials = published("sfs-pso", 12, population_size=3)
    assert {trial.user_attrs["role"] for trial in trials[3:]} == {"diffused particle"}


def test_published_pso_has_five_particles_and_mutates_half_of_them():
    roles = [trial.user_attrs["role"] for trial in published("pso", 305)]
    assert roles.count("initial") == 5
    assert roles.count("mutated particle") == approx(150, abs=26)  # three standard deviations


@pytest.mark.parametrize("name", ["pso", "mpso"])
def test_published_particles_start_with_a_velocity(name):
    """With no pull and no mutation, only its first velocity can move a particle."""
    none = 0.0 if name == "pso" else (0.0, 0.0)
    trials = published(name, 10, cognitive=none, social=none, mutation=none)
    assert all(trials[n].params != trials[n + 5].params for n in range(5))
    assert {trial.user_attrs["role"] for trial in trials[5:]} == {"particle"}


def test_published_children_need_not_mutate():
    trials = published("ga", 18, mutation_rate=0)
    parents = sorted(trials[:10], key=lambda trial: trial.value)[:2]
    for child in trials[10:]:
        assert all(any(child.params[k] == approx(p.params[k]) for p in parents) for k in "xyz")


def test_the_best_published_firework_has_no_amplitude_so_that_its_sparks_repeat_it():
    trials = published("fwa", 6)
    assert trials[5].params == approx(min(trials[:5], key=lambda trial: trial.value).params)


def test_published_annealing_steps_by_10_in_490_and_accepts_nearly_all():
    def objective(trial):
        return trial.suggest_float("lookback", 10, 500) / 1e5

    trials = run(create_sampler("sa", seed=0, as_published=True), 100, objective)
    assert np.diff([trial.params["lookback"] for trial in trials]).std() == approx(10, rel=0.25)
    assert sum(trial.user_attrs["role"] == "accepted move" for trial in trials) >= 97


def test_the_published_opening_is_no_latin_hypercube():
    def tenths(trials):
        return {int(10 * trial.params["x"]) for trial in trials}

    assert len(tenths(run(GeneticSampler(seed=0, population_size=10), 10))) == 10
    assert len(tenths(published("ga", 10))) < 10  # all ten have a chance of 10! / 10^10


def test_a_trial_that_replaces_a_repeat_is_called_a_detour():
    trials = run(create_sampler("sa", seed=0, step=1e-9), 14, lambda t: t.suggest_int("n", 0, 999))
    assert {trial.user_attrs["role"].split()[1] for trial in trials[10:]} == {"detour"}
