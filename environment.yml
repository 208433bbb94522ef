# conda env create -f environment.yml
name: recon-kit
channels:
  - conda-forge
dependencies:
  - python>=3.11
  - anywidget>=0.9.13
  - beautifulsoup4>=4.12
  - h5py>=3.11
  - ipykernel>=6.17
  - ipywidgets>=8.1
  - joblib>=1.5
  - jupyterlab>=4.2
  - matplotlib-base>=3.9
  - myst-nb>=1.1
  - nbformat>=5.10
  - nibabel>=5.2
  - numpy>=2.0
  - pandas>=2.2.2
  - papermill>=2.6
  - pillow>=11.0
  - pooch>=1.8
  - psutil>=5.9
  - pydicom>=3.0.1
  - pytorch>=2.8
  - pywavelets>=1.6
  - requests>=2.31
  - safetensors>=0.4.5
  - scikit-image>=0.24
  - scipy>=1.14
  - sphinx>=8.1
  - sphinx-book-theme>=1.1
  - sphinx-copybutton>=0.5
  - statsmodels>=0.14.2
  - threadpoolctl>=3.5
  - tifffile>=2024.8
  - tqdm>=4.66
  - pip
  - pip:
      - --editable .[raw]
