"""``unet`` and ``admm-net``: networks that were trained from the data to the image."""

from recon_kit.methods.denoisers import by_parts, on_images
from recon_kit.methods.plan import Plan, unannotated
from recon_kit.networks.admm_net import ADMMNet
from recon_kit.networks.pretrained import Weights, trained_network
from recon_kit.networks.unet import UNet
from recon_kit.physics.mri import MRIScan


def unet(scan: MRIScan, *, weights: Weights = None) -> Plan:
    """Ding et al.'s M2: one pass over the back-projection."""
    network = trained_network("unet", UNet, weights, scan.measured.device)
    image = by_parts(on_images(network))(scan.adjoint(scan.measured), scan._noise())
    return Plan(unannotated([image]), 1)


def admm_net(scan: MRIScan, *, weights: Weights = None) -> Plan:
    network = trained_network("admm-net", ADMMNet, weights, scan.measured.device)
    images = network.iterates(scan.adjoint(scan.measured), scan._known_spectrum()[0], scan._noise())
    return Plan(unannotated(images), len(network.stages))
