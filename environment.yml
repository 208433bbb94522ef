# conda env create -f environment.yml
name: recon-kit
channels:
  - conda-forge
dependencies:
  - python>=3.11
  - h5py>=3.10
  - ipykernel>=6.29
  - ipywidgets>=8.1
  - jinja2>=3.1
  - jupyterlab>=4.2
  - matplotlib-base>=3.9
  - nbconvert>=7.16
  - nbformat>=5.10
  - nibabel>=5.2
  - nilearn>=0.11
  - numpy>=2.0
  - pandas>=2.2
  - papermill>=2.6
  - pillow>=10.3
  - pooch>=1.8
  - pydicom>=3.0
  - pytorch>=2.6
  - requests>=2.31
  - safetensors>=0.4.3
  - scikit-image>=0.24
  - scipy>=1.13
  - tqdm>=4.66
  - pip
  - pip:
      - --editable .
