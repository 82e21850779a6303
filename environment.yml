# conda env create -f environment.yml && conda activate rfem-dolfinx && make demo
name: rfem-dolfinx
channels:
  - conda-forge
dependencies:
  - python>=3.12
  - fenics-dolfinx=0.11
  - mpich
  - petsc=*=real*
  - slepc4py
  - python-gmsh
  - pyvista
  - matplotlib-base
  - numba
  - numpy>=2
  - scipy
  - threadpoolctl
  - tqdm
  - make
  - pip
