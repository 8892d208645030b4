"""The works that a methods paragraph cites."""

PAPERS = {
    "lammps": "A. P. Thompson et al., Comput. Phys. Commun. 271, 108171 (2022).",
    "hyper": "A. F. Voter, Phys. Rev. Lett. 78, 3908 (1997).",
    "domains": "S. Y. Kim, D. Perez and A. F. Voter, J. Chem. Phys. 139, 144110 (2013).",
    "parrep": "A. F. Voter, Phys. Rev. B 57, R13985 (1998).",
    "splice": "D. Perez, E. D. Cubuk, A. Waterland, E. Kaxiras and A. F. Voter, J. Chem. Theory "
    "Comput. 12, 18 (2016).",
    "mixing": "A. Binder, T. Lelièvre and G. Simpson, arXiv:1404.6191 (2014).",
    "clock": "D. Aristoff, T. Lelièvre and G. Simpson, arXiv:1401.4500 (2014).",
    "tad": "M. R. Sørensen and A. F. Voter, J. Chem. Phys. 112, 9599 (2000).",
    "revisits": "F. Montalenti and A. F. Voter, J. Chem. Phys. 116, 4819 (2002).",
    "partad": "Y. Shim et al., Phys. Rev. B 76, 205439 (2007).",
    "neb": "G. Henkelman and H. Jónsson, J. Chem. Phys. 113, 9978 (2000).",
    "dimer": "G. Henkelman and H. Jónsson, J. Chem. Phys. 111, 7010 (1999).",
    "akmc": "G. Henkelman and H. Jónsson, J. Chem. Phys. 115, 9657 (2001).",
    "vineyard": "G. H. Vineyard, J. Phys. Chem. Solids 3, 121 (1957).",
    "tst": "A. F. Voter and J. D. Doll, J. Chem. Phys. 82, 80 (1985).",
    "wham": "S. Kumar, J. M. Rosenberg, D. Bouzida, R. H. Swendsen and P. A. Kollman, J. Comput. "
    "Chem. 13, 1011 (1992).",
    "network": "D. R. Trinkle, Phys. Rev. Lett. 121, 235901 (2018).",
    "surrogate": "A. Van der Ven, G. Ceder, M. Asta and P. D. Tepesch, Phys. Rev. B 64, 184307 "
    "(2001).",
    "einstein": "D. Frenkel and A. J. C. Ladd, J. Chem. Phys. 81, 3188 (1984).",
    "switching": "R. Freitas, M. Asta and M. de Koning, Comput. Mater. Sci. 112, 333 (2016).",
    "kmc": "A. B. Bortz, M. H. Kalos and J. L. Lebowitz, J. Comput. Phys. 17, 10 (1975).",
}


class Citations(list[str]):
    """In the order of their first use."""

    def __call__(self, *keys: str) -> str:
        """A key that is not in PAPERS is the reference itself."""
        papers = [PAPERS.get(key, key) for key in keys]
        self.extend(paper for paper in papers if paper not in self)
        return "[" + ", ".join(str(self.index(paper) + 1) for paper in papers) + "]"
