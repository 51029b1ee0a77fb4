"""Batches that stay the same in every epoch, for Lightning's ``overfit_batches``."""

from torch.utils.data import Dataset, Sampler, SequentialSampler, Subset


def fixed_batches(dataset: Dataset, sampler: Sampler) -> tuple[Dataset, Sampler]:
    """The batches that `sampler` draws first, as a dataset that is read in order.

    To overfit, Lightning replaces any sampler with a sequential one. Ours give whole batches, so
    that would break them, and a sequential one is left alone.
    """
    batches = Subset(dataset, list(sampler))
    return batches, SequentialSampler(batches)
